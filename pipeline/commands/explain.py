"""``explain``: show a text's path, and which terms chose each step."""

from argparse import Namespace
from collections.abc import Iterator

from pipeline.commands.terminal import show
from pipeline.model.chain import Model
from pipeline.model.explain import Step, explain
from pipeline.model.store import load_model
from pipeline.runtime.arrow import string_array
from pipeline.runtime.run import warn_of_sample
from pipeline.tree.taxonomy import joined

_N_FOR = 8
_N_AGAINST = 4
_MAX_SHOWN = 100  # characters of a text


def run(args: Namespace) -> None:
    """Print a block for each text: the answer, the text, and then the reasons."""
    model, _ = load_model(args.model)
    warn_of_sample(model.provenance.sample)
    model.warn_if_cold()
    for number, text in enumerate(args.texts):
        shown = text if len(text) <= _MAX_SHOWN else f"{text[: _MAX_SHOWN - 1]}…"
        answers = list(_answers(model, text)) or ["Answer: none (no_evidence), as the model knows no term"]
        reasons = [line for step in explain(model, text) for line in _describe(step)]
        show([*([""] if number else []), *answers, f"Text:   {shown}", *reasons])


def _answers(model: Model, text: str) -> Iterator[str]:
    found = model.predict(string_array([text]), top_k=1)
    for leaf, confidence in zip(found.leaves[0, : found.n_chosen[0]], found.confidences[0], strict=False):
        if leaf >= 0:
            path = model.taxonomy.leaf_paths[leaf]
            code = f"code {model.taxonomy.codes[path]}, " if path in model.taxonomy.codes else ""
            yield f"Answer: {joined(path)}  ({code}confidence {confidence:.2f})"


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
