"""``explain``: show which terms chose each step of a text's path."""

from argparse import Namespace
from collections.abc import Iterator

from pipeline.commands.terminal import show
from pipeline.labels.taxonomy import joined
from pipeline.model.explain import Step, explain
from pipeline.model.store import load_model
from pipeline.workflows.context import warn_of_sample
from pipeline.workflows.provenance import rests_on_sample

_N_FOR, _N_AGAINST = 8, 4


def run(args: Namespace) -> None:
    """Print a block for each text."""
    model, _ = load_model(args.model)
    warn_of_sample(rests_on_sample(model))
    for number, text in enumerate(args.texts):
        steps = explain(model, text)
        lines = [line for step in steps for line in _describe(step)] or ["  no_evidence: the model knows no term of it"]
        show([*[""] * (number > 0), text if len(text) <= 100 else f"{text[:99]}…", *lines])


def _describe(step: Step) -> Iterator[str]:
    heading = f"  {joined(step.path)}  (confidence {step.confidence:.2f})"
    if step.runner_up is None:
        yield f"{heading}, the only choice"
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
