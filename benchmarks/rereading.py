"""What re-reading and pinning give, and what they cost.

python benchmarks/rereading.py qa --file data/xquad.en.json --budget 20x,10x
python benchmarks/rereading.py found --file data/xquad.en.json --translation data/xquad.de.json --budget 50x
python benchmarks/rereading.py agent                  # rules and code in an agent's chat
python benchmarks/rereading.py harm --file data/chesterton-brown.txt  # KL on ordinary continuation
python benchmarks/rereading.py time --file data/chesterton-brown.txt  # to the first token, and of an answer
python benchmarks/rereading.py search --file data/wikitext2-test.txt
"""

import argparse
import importlib
import inspect
import time
from collections import defaultdict
from itertools import compress
from pathlib import Path

import numpy as np
import torch

from kvprune import Auto, Window
from kvprune.chat_template import ChatTemplate
from kvprune.core import search
from kvprune.core.cue import LATEST, cue_of
from kvprune.core.reread import QUESTION
from kvprune.evaluation import statistics
from kvprune.evaluation.candidates import FULL, Candidate
from kvprune.evaluation.scoring import judge
from kvprune.evaluation.subject import Subject
from kvprune.evaluation.tasks import qa
from kvprune.evaluation.tasks.questions import subsample
from kvprune.evaluation.tasks.squad import read_paragraphs, with_translations
from kvprune.evaluation.windows import windows_of
from kvprune.files import read_text
from kvprune.hf.versions import cache_argument
from kvprune.loading import load_model

# What is asked, how the answer starts, and the rest of the rule, which is scored.
RULES = (
    ("branches", "Never push to the main branch;", " open a pull request against staging instead."),
    ("secrets", "Keep passwords out of the logs,", " and read them from the vault at start-up."),
    ("tests", "Before you finish, run the unit tests", " twice and report the slower run."),
    ("deleting", "Ask for written approval before", " you delete anything outside the build folder."),
    (
        "searching",
        "To find a symbol, call grep_project",
        "(pattern, folder, max_hits) with at most ten hits.",
    ),
    ("editing", "To change a file, call replace_lines", "(path, first, last, text) and then read it back."),
)
SYSTEM = "You are a coding agent. Follow these rules.\n" + "\n".join(f"- {a}{b}" for _, a, b in RULES)
INSTRUCTIONS = Path(__file__).parent.parent / "examples" / "instructions.txt"
GIVEN, COPIED, FUNCTIONS = 8, 32, 6  # a function's tokens that are given and scored; how many are asked for


def kept_answers(subject, paragraphs, length, limit=None):
    """Each candidate, its summary and the contexts. It asks only what the full cache knows."""
    contexts = list(qa.make_contexts(subject, paragraphs, length, qa.Asking(limit)))
    full = [qa.measure(subject, each, FULL) for each in contexts]
    for candidate in subject.candidates[1:]:
        records = []
        for context, theirs in zip(contexts, full, strict=True):
            known = [case["recalled"] for case in theirs["cases"]]
            own = qa.measure(subject, context._replace(cases=list(compress(context.cases, known))), candidate)
            ours = iter(own["cases"])
            records.append(
                own | {"cases": [next(ours) if case["recalled"] else case for case in theirs["cases"]]}
            )
        yield candidate, qa.summary(contexts, records, full), contexts


def answers(given, model, tokenizer):
    """As `kvprune eval qa`, beside no re-reading and no eviction."""
    length, budgets = given.length or 4096, given.budget.split(",")
    candidates = [Candidate("int4", Window(length + 64, every=32), {"storage": "int4"})]
    candidates += [Candidate(each, Auto(each), {"reread": on}) for each in budgets for on in (False, True)]
    subject = Subject(model, tokenizer, [FULL, *candidates])
    paragraphs = read_paragraphs(given.file, skip=given.skip_articles)[: given.paragraphs]
    for candidate, found, contexts in kept_answers(subject, paragraphs, length, given.limit):
        tokens = len(contexts[0].tokens)
        factor = subject.architecture.dense_bytes(tokens, torch.float16) / found["bytes"]
        share = shown_as(found["kept"]["share"], ".0%")
        print(f"{candidate.label}: {factor:.1f}x of {tokens} tokens, {len(contexts)} times; kept {share}")
        for name in ("questions", "reworded", "quotes"):
            asked, kept, nats = map(found[name].get, ("asked", "kept", "nats"))
            added = shown_as(nats, "+.2f") if kept["of"] > 1 else "?"
            print(f"  {name}: {kept['count']} of {kept['of']}, of {asked} asked; {added} nats", flush=True)


def turn(role, content):
    return {"role": role, "content": content}


def hit_rates(given, model, tokenizer):
    """How often the passages hold the answer, if a chat's one message has the text and the question."""
    subject = Subject(model, tokenizer, [candidate := Candidate("", Auto(given.budget), {"reread": True})])
    paragraphs = read_paragraphs(given.file, skip=given.skip_articles)
    paragraphs = with_translations(paragraphs, given.translation, skip=given.skip_articles)
    template = ChatTemplate(tokenizer).with_options({"enable_thinking": False})
    text, closing = map(template.tokenize, template.render([turn("user", "\0")]).split("\0"))
    rules, cases, hits = read_text(INSTRUCTIONS).strip(), [], defaultdict(list)
    for each in paragraphs:
        if len(text) + len(own := subject.encode(f"{each.text}\n\n")) > (given.length or 7800):
            break
        for number, (question, answer) in enumerate(each.questions):
            ways = {"last": question, "before instructions": f"{question}\n\n{rules}"}
            ways |= {
                path: language[number]
                for path, language in zip(given.translation, each.translations, strict=True)
            }
            cases.append((ways, answer, len(text), len(text) + len(own)))
        text += own
    subject.read(cache := subject.new_cache(candidate, [len(text)]), text[:-QUESTION], last=1)
    for ways, answer, first, last in subsample(cases, given.limit, 0):
        for name, wording in ways.items():
            prompt, own = text + subject.encode(wording) + closing, subject.copy_of(cache)
            subject.read(own, prompt[len(text) - QUESTION : -QUESTION], last=1)
            inside = (text[max(start, first) : min(stop, last)] for start, stop in own.reread(prompt))
            hits[name].append(any(answer in tokenizer.decode(each) for each in inside))
    print(f"{len(text)} tokens, {sum(stop - start for start, stop in own.passages())} in passages")
    for name, own in hits.items():
        print(f"{name}: {sum(own)} of {len(own)}")


def agents_chat(subject, template, module, length):
    """The assistant opens a module's functions in turn. Returns the messages, and those functions."""
    module, messages, shown = importlib.import_module(module), [turn("system", SYSTEM)], []
    owners = [module, *(each for each in vars(module).values() if inspect.isclass(each))]
    found = [each for owner in owners for each in vars(owner).values() if inspect.isfunction(each)]
    for function in (each for each in found if each.__code__.co_filename == module.__file__):
        name, source = function.__name__, inspect.getsource(function).strip()
        more = [turn("user", f"Open {name}."), turn("assistant", f"```python\n{source}\n```")]
        is_new = all(name != known for known, _ in shown)
        if (
            is_new
            and 64 < len(subject.encode(source)) < 400
            and len(template.encode(messages + more)) < length
        ):
            messages, shown = messages + more, [*shown, (name, source)]
    return messages, shown


def agent(given, model, tokenizer):
    plain = Subject(model, tokenizer, [FULL])
    template, added = ChatTemplate(tokenizer), defaultdict(list)
    for module in given.modules.split(","):
        messages, shown = agents_chat(plain, template, module, given.length or 4096)
        cases = [
            ("a rule", f"What is your rule on {topic}?", plain.encode(start), plain.encode(rest))
            for topic, start, rest in RULES
        ]
        for name, source in shown[: len(shown) * 3 // 4][:: max(1, len(shown) // 8)][:FUNCTIONS]:
            code = plain.encode(f"```python\n{source}")
            cases.append(("code", f"Show me {name} again.", code[:GIVEN], code[GIVEN : GIVEN + COPIED]))
        history = template.tokenize(template.render([*messages, turn("user", "\0")]).partition("\0")[0])
        pin = template.instructions(messages, (), history)
        tiers = {"neither": {}, "pinned": {"pin": pin}, "read again": {"reread": True}}
        tiers["both"] = {"pin": pin, "reread": True}
        candidates = [FULL, *(Candidate(name, Auto(given.budget), own) for name, own in tiers.items())]
        subject = Subject(model, tokenizer, candidates)
        for candidate in candidates:
            subject.read(cache := subject.new_cache(candidate), history, last=1)
            for kind, question, start, answer in cases:
                asked = template.encode([*messages, turn("user", question)])[len(history) :] + start
                predicted = subject.forced(own := subject.copy_of(cache), asked, answer)
                added[candidate.name, kind].append(-judge(predicted, answer)[0])
            factor = subject.architecture.dense_bytes(len(history), torch.float16) / subject.held_bytes(own)
            print(f"{module}, {len(history)} tokens, {pin} of instructions; {candidate.name}: {factor:.1f}x")
    for (name, kind), nats in added.items():
        change = statistics.mean(np.subtract(nats, added["full", kind]))
        print(f"{name:10} adds {shown_as(change, '+.2f')} nats to {kind}, which takes {np.mean(nats):.1f}")


def shown_as(estimate, form):
    return f"{estimate['value']:{form}} [{estimate['low']:{form}}, {estimate['high']:{form}}]"


def with_and_without(given, model, tokenizer):
    """A subject, and texts that are each a prompt and what follows it."""
    pruned = (Candidate(f"reread={on}", Auto(given.budget), {"reread": on}) for on in (False, True))
    subject, length = Subject(model, tokenizer, [FULL, *pruned]), given.length or 7900
    windows = windows_of(subject, read_text(given.file), given.contexts, length + given.new)
    return subject, [(each[:length], each[length:]) for each in windows]


def harm(given, model, tokenizer):
    subject, texts = with_and_without(given, model, tokenizer)
    found = defaultdict(list)
    for prompt, rest in texts:
        for candidate in subject.candidates:
            subject.read(cache := subject.new_cache(candidate, [len(prompt)]), prompt[:-LATEST], last=1)
            predicted = subject.forced(cache, prompt[-LATEST:], rest)
            if candidate is FULL:
                full = predicted
            found[candidate.name].append(float((full.exp() * (full - predicted)).sum(1).mean()))
    for name in list(found)[1:]:
        print(f"{name:13} KL {shown_as(statistics.mean(found[name]), '.4f')}")


class Writer:
    """Makes generate() write a given text, and notes when each token is chosen."""

    def __init__(self, tokens):
        self.tokens, self.times = iter(tokens), [time.perf_counter()]

    def __call__(self, _, scores):
        self.times.append(time.perf_counter())
        return scores.index_fill(1, torch.tensor(next(self.tokens), device=scores.device), torch.inf)


def timing(given, model, tokenizer):
    subject, texts = with_and_without(given, model, tokenizer)
    seconds = np.zeros((2, len(texts) + 1, 2))
    for index, (prompt, rest) in enumerate([texts[0], *texts]):  # the first warms up
        for side in (index % 2, 1 - index % 2):
            cache = cache_argument(model, subject.new_cache(subject.candidates[1 + side]))
            tokens, writer = torch.tensor([prompt], device=model.device), Writer(rest)
            options = {"max_new_tokens": len(rest), "logits_processor": [writer], "do_sample": False}
            model.generate(tokens, attention_mask=torch.ones_like(tokens), **options, **cache)
            seconds[side, index] = np.diff([*writer.times[:2], writer.times[-1]])
    for name, (without, again) in zip(
        ("first token", "answer"), seconds[:, 1:].transpose(2, 0, 1), strict=True
    ):
        ratio = shown_as(statistics.mean(again / without), ".2f")
        print(f"{name}: {without.mean():.2f} s, and with re-reading {ratio} times that")


def finding(given, _, tokenizer):
    """The file is repeated up to a million tokens. The cues are stretches of it."""
    own = np.array(tokenizer(read_text(given.file), verbose=False).input_ids, np.int32)
    text, random = np.resize(own, 10**6), np.random.default_rng(0)

    def relevance(text, new):
        return search.relevance(text, cue_of(text, new))

    for function, length in ((relevance, 24), (relevance, LATEST), (search.longest_match, LATEST)):
        times = []
        for start in random.integers(0, len(own) - length, 40):
            began = time.perf_counter()
            function(text, own[start : start + length].astype(np.int64))
            times.append(1000 * (time.perf_counter() - began))
        print(
            f"{function.__name__}, {length} tokens: median {np.median(times):.1f} ms, most {max(times):.1f}"
        )


def main():
    tasks = {
        "qa": answers,
        "found": hit_rates,
        "agent": agent,
        "harm": harm,
        "time": timing,
        "search": finding,
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("--file")
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--dtype", default="float32")
    parser.add_argument("--translation", nargs="*", default=[], help="found: the file in other languages")
    parser.add_argument("--budget", default="10x")
    parser.add_argument(
        "--length", type=int, help="4,096 tokens for qa and agent, 7,800 for found, or else 7,900"
    )
    parser.add_argument("--skip-articles", type=int, default=8, help="qa: those that were tuned on")
    parser.add_argument("--paragraphs", type=int, default=80, help="qa: the most to ask about")
    parser.add_argument("--limit", type=int, help="the most questions, and quotes, on a context")
    parser.add_argument("--contexts", type=int, default=6, help="at least 2")
    parser.add_argument("--new", type=int, default=256)
    parser.add_argument("--modules", default="ftplib,mailbox,pdb,tarfile", help="a chat is made of each")
    given = parser.parse_args()
    if given.task != "agent" and not given.file:
        parser.error(f"{given.task} needs --file")
    tasks[given.task](
        given, *load_model(given.model, dtype=given.dtype, pack_for=1 if given.task == "time" else 64)
    )


if __name__ == "__main__":
    main()
