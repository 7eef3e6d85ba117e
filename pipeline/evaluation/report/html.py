"""Pages of HTML that need nothing beside them, and in which users' text stays text."""

from base64 import b64encode
from datetime import UTC, datetime
from hashlib import sha256
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from pipeline.evaluation.intervals import proportion

TEMPLATES = Path(__file__).parent / "templates"


def render(template: Path, script: str = "", **context: Any) -> str:
    """Fill a template that extends ``base.html``. The page may run no script but ``script``."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([template.parent, TEMPLATES]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"ensure_ascii": False, "separators": (",", ":")}
    environment.filters["percent"] = lambda share, digits=1: f"{share:.{digits}%}"
    environment.filters["number"] = "{:,}".format
    environment.filters["counted"] = lambda n, one, many=None: f"{n:,} {one if n == 1 else many or one + 's'}"
    environment.globals |= {"proportion": proportion, "lang": context.get("lang", "en")}
    digest, date = b64encode(sha256(script.encode()).digest()).decode(), datetime.now(UTC).date().isoformat()
    return environment.get_template(template.name).render(context, script=Markup(script), digest=digest, date=date)
