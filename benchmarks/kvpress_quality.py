"""Auto beside kvpress's methods, on the same contexts: recall, perplexity of what follows, and bytes held.

python benchmarks/kvpress_quality.py --python kvpress-venv/bin/python --file book.txt
"""

import argparse
import copy
import math
from functools import partial

import numpy as np
from kvpress_link import kvpress

from kvprune import Auto
from kvprune.evaluation import statistics
from kvprune.evaluation.candidates import FULL, Candidate
from kvprune.evaluation.scoring import judge
from kvprune.evaluation.subject import Subject
from kvprune.evaluation.sweep import Record, sweep
from kvprune.evaluation.tasks.contexts import make_contexts
from kvprune.files import read_text
from kvprune.loading import load_model

SEQUEL = 96
PRESSES = "SnapKV,ExpectedAttention,ExpectedAttention with AdaKV,KVzip,KVzip+"


def make_cases(subject: Subject, text: str, count: int, length: int) -> list[Record]:
    """A context, and pairs of a cue and an answer: five facts, then the text's own sequel."""
    # KVzip takes a chat model's context to start with its template, and does not score that many tokens.
    opening = []
    if subject.tokenizer.chat_template:
        chat = subject.tokenizer.apply_chat_template([{"role": "user", "content": "@"}], tokenize=False)
        opening = subject.encode(chat.partition("@")[0])
    return [
        {
            "context": opening + context.tokens[len(subject.start) :] if opening else context.tokens,
            "pairs": [(fact.question, fact.answer) for fact in context.facts]
            + [(context.sequel[:1], context.sequel[1 : SEQUEL + 1])],
        }
        for context in make_contexts(subject, text, count, length - len(opening), seed=0)
    ]


def answer(subject: Subject, case: Record, candidate: Candidate) -> Record:
    cache = subject.new_cache(candidate)
    subject.read(cache, case["context"], last=1)
    answers = [
        judge(subject.read(copy.deepcopy(cache), cue + wanted[:-1], len(wanted)), wanted)
        for cue, wanted in case["pairs"]
    ]
    return {"answers": answers, "bytes": subject.held_bytes(cache)}


def their_answer(call, case: Record, press: str, budget: float) -> Record:
    held = call("read", press, budget, [case["context"]])["bytes"]
    return {"answers": [call("judge", *pair) for pair in case["pairs"]], "bytes": held}


def show(cases: list[Record], results: dict[str, list[Record]]) -> None:
    lengths = [len(case["pairs"][-1][1]) for case in cases]
    answers = {name: np.array([each["answers"] for each in records]) for name, records in results.items()}
    held = {name: sum(each["bytes"] for each in records) for name, records in results.items()}
    hits = {name: found[:, :-1, 1].ravel() for name, found in answers.items()}
    losses = {name: -found[:, -1, 0] / lengths for name, found in answers.items()}

    def written(estimate: statistics.Estimate) -> str:
        return " ".join(f"{each:+.1%}" for each in estimate.values() if each is not None)

    for name in results:
        recalled = f"{hits[name].sum():.0f} of {hits[name].size}"
        print(f"{name}: holds {held[name] / held['full']:.1%}, recalls {recalled}")
        print(f"  perplexity {math.exp(losses[name].mean()):.2f}")
        for other in ("full", "Auto"):
            recall = written(statistics.proportion_change(hits[name], hits[other]))
            perplexity = written(statistics.mean(losses[name] - losses[other], math.expm1))
            print(f"  against {other}: recall {recall}, perplexity {perplexity}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--python", required=True, help="one that has kvpress")
    parser.add_argument("--file", required=True)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--profile")
    parser.add_argument("--budget", type=float, default=0.2)
    parser.add_argument("--presses", default=PRESSES)
    parser.add_argument("--contexts", type=int, default=8)
    parser.add_argument("--length", type=int, default=1024)
    given = parser.parse_args()

    candidates = [FULL, Candidate("Auto", Auto(given.budget, given.profile))]
    subject = Subject(*load_model(given.model, "cpu", pack_for=64), candidates)
    cases = make_cases(subject, read_text(given.file), given.contexts, given.length)
    full, auto = sweep(subject, "kvpress", cases, lambda case: partial(answer, subject, case))
    with kvpress(given.python, given.model, subject.tokenizer, 64) as call:
        # Both releases of transformers must agree on the unpruned model, or the comparison means nothing.
        np.testing.assert_allclose(
            their_answer(call, cases[0], "full", 1)["answers"], full[0]["answers"], atol=0.05
        )
        theirs = {
            press: [their_answer(call, case, press, given.budget) for case in cases]
            for press in given.presses.split(",")
        }
    show(cases, {"full": full, "Auto": auto} | theirs)


if __name__ == "__main__":
    main()
