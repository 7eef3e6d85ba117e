"""The names that people give to columns of texts, labels and ids."""

import re
import unicodedata
from functools import lru_cache


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


TITLES = _words("title headline subject 标题 题目 主题 商品标题 タイトル 제목")
BODIES = _words(
    "text content contents body description abstract sentence message document comment review utterance "
    "文本 正文 内容 描述 摘要 句子 评论 文本内容 商品描述 本文 テキスト 본문 내용"
)
ITEM_NAMES = _words("name productname itemname query question summary 名称 商品名称 商品名 产品名称 品名 问题 상품명")
TEXTS = TITLES | BODIES | ITEM_NAMES
LABELS = _words(
    "path label labels category categories categorypath labelpath class topic intent "
    "标签 类别 分类 类目 品类 分类路径 类目路径 分类名称 类别名称 商品分类 カテゴリ カテゴリー ラベル 분류 카테고리"
)
LABEL_LISTS = _words("tags topics classes intents")
IDS = _words("id docid documentid uid uuid 编号")
LESSER_IDS = _words("sku itemid productid 序号 商品id 商品编号")
RANKS = (
    ("category", "subcategory", "subsubcategory"),
    ("maincategory", "subcategory", "subsubcategory"),
    ("label", "sublabel"),
    ("class", "subclass"),
    ("topic", "subtopic"),
    ("大类", "中类", "小类", "细类"),
    ("大类", "小类"),
    ("分类", "子分类"),
    ("类别", "子类别"),
)

_SIMPLIFIED = str.maketrans("標題內評論稱產問籤簽類別徑編號級層細", "标题内评论称产问签签类别径编号级层细")
_QUALIFIER = re.compile(r"(?:\([^()]*\)|\[[^\[\]]*\]|html)$")
_NUMERALS = "一二三四五六七八九"
_KIND = "(?:分类|类目|类别|标签|品类)"
_LEVEL = re.compile(
    rf"(?:(?:category|cat|label|class)?(?:level|lvl|lv|l)|tier|category|cat|label|{_KIND})(\d{{1,9}})"
    rf"|第?([\d{_NUMERALS}])[级层]{_KIND}?(?:名称)?"
)


@lru_cache(maxsize=1024)
def plain(name: str) -> str:
    """A column's name without the differences of case, width, spacing, punctuation and script that people make."""
    folded = unicodedata.normalize("NFKC", name).casefold().translate(_SIMPLIFIED)
    return re.sub(r"[\s_\-*:\ufeff\u200b]+", "", folded)


def unqualified(name: str) -> str:
    """A plain name without the remark that follows it, as in ``Body (HTML)`` or ``标题（必填）``."""
    return _QUALIFIER.sub("", plain(name))


def level_of(name: str) -> int | None:
    """The number of the level that a column so named holds, if it holds one."""
    match = _LEVEL.fullmatch(plain(name))
    if match is None:
        return None
    number = match[1] or match[2]
    return _NUMERALS.index(number) + 1 if number in _NUMERALS else int(number)


def is_level_name(name: str) -> bool:
    """Whether a column so named holds one step of a path, which is never split further."""
    return level_of(name) is not None


def is_label_name(name: str) -> bool:
    """Whether a column so named usually holds a label or one level of it."""
    usual = plain(name)
    return usual in LABELS or usual == "paths" or is_level_name(name) or any(usual in ranks for ranks in RANKS)
