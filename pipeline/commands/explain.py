"""``explain``: show a text's path, and which terms chose each step."""

from argparse import Namespace
from collections.abc import Iterator

from pipeline.commands.terminal import show
from pipeline.model.explain import Step
from pipeline.tree.taxonomy import joined
from pipeline.workflows.explain import Answer, explain_texts

_N_FOR = 8
_N_AGAINST = 4
_MAX_SHOWN = 100  # characters of a text


def run(args: Namespace) -> None:
    """Print a block for each text: the answer, the text, and then the reasons."""
    for number, explained in enumerate(explain_texts(args.model, args.texts)):
        text = explained.text if len(explained.text) <= _MAX_SHOWN else f"{explained.text[: _MAX_SHOWN - 1]}…"
        answers = list(map(_answer, explained.answers)) or ["Answer: none (no_evidence), as the model knows no term"]
        reasons = [line for step in explained.steps for line in _describe(step)]
        show([*([""] if number else []), *answers, f"Text:   {text}", *reasons])


def _answer(answer: Answer) -> str:
    code = f"code {answer.code}, " if answer.code else ""
    return f"Answer: {joined(answer.path)}  ({code}confidence {answer.confidence:.2f})"


def _describe(step: Step) -> Iterator[str]:
    heading = f"  {joined(step.path)}  (confidence {step.confidence:.2f})"
    if step.runner_up is None:
        yield f"{heading}, with no runner-up"
        return
    yield f"{heading}, ahead of {joined(step.runner_up)} by {step.difference:.3f}"
    ranked = sorted(step.terms, key=lambda term: -abs(term[1]))
    shown = {
        "for": [term for term in ranked if term[1] > 0][:_N_FOR],
        "against": [term for term in ranked if term[1] < 0][:_N_AGAINST],
    }
    for side, terms in shown.items():
        if terms:
            yield f"    {side + ':':<9}" + ", ".join(f"{term} {share:+.3f}" for term, share in terms)
    rest = step.difference - sum(share for terms in shown.values() for _, share in terms)
    if abs(rest) >= 0.0005:
        yield f"    {'others:':<9}{rest:+.3f}"
