"""Quality against bytes: Auto at several factors, beside four bits without eviction and QuantizedCache.

python benchmarks/quality.py --file data/chesterton-brown.txt --points auto:10x,int4,quantized:4

One reading of a context gives a point's KL on the last 192 tokens, which are plain text, and its answers
on facts in prose, rows of a table and needles. Only what the full cache gets right is asked of the others.

A point is POLICY:BUDGET, with further :NAME=VALUE for options or storage (h2o:20%:every=32:storage=int8);
int4 or int8, which evict nothing; quantized:BITS, transformers' QuantizedCache, which needs hqq; or
kvpress:PRESS:FACTOR (kvpress:KVzip:10x), which needs --kvpress. A press cuts once, before the last 192
tokens. In its favour, those are not counted in its bytes, and neither are the tokens that it only masks.

Every result is stored, so that more contexts, points or lengths cost only what is new. A pruned point is
measured again when the cache's source or the profile changes; to ignore the source, fix a --tag.
"""

import argparse
import hashlib
import json
import sys
import time
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from kvpress_link import kvpress
from quality_report import draw, print_table
from safetensors.torch import load_file, save_file
from transformers import QuantizedCache

import kvprune
from kvprune.evaluation.candidates import FULL, Candidate
from kvprune.evaluation.measures import TAIL
from kvprune.evaluation.measures.accuracy import answers_kept
from kvprune.evaluation.measures.divergence import tail_summary
from kvprune.evaluation.sizes import factor_of, tensor_bytes
from kvprune.evaluation.subject import Subject
from kvprune.evaluation.tasks import recall, ruler
from kvprune.evaluation.tasks.contexts import make_contexts
from kvprune.evaluation.tasks.facts import KINDS
from kvprune.files import atomic_path, cache_folder, read_text
from kvprune.loading import load_model
from kvprune.policies.named import named_policy

SOURCES = ("core", "backends", "policies", "hf")
GROUPS = {"facts": ("number", "name"), "table": ("table",), "needles": ("needle",)}
ROUND = 8  # depths are spread over this many contexts, so that asking for more leaves the first as they were


def parse_point(point, profile, length):
    name, *parts = point.split(":")
    if name in ("int4", "int8"):
        return Candidate("no eviction", kvprune.Window(length + 32, every=32), {"storage": name})
    if name == "kvpress":
        return Candidate("kvpress", None, {"press": parts[0], "factor": float(parts[1].removesuffix("x"))})
    options = dict(part.split("=", 1) for part in parts[1:])
    given = {option: number_or_text(value) for option, value in options.items() if option != "storage"}
    if name == "quantized":
        return Candidate("QuantizedCache", None, {"nbits": int(parts[0])} | given)
    if name == "auto":
        given.setdefault("profile", profile)
    return Candidate(name, named_policy(name, parts[0], **given), options)


def number_or_text(value):
    try:
        return json.loads(value)
    except ValueError:
        return value


class SubjectWithPeers(Subject):
    def new_cache(self, candidate, prompts=()):
        if "nbits" not in candidate.options:
            return super().new_cache(candidate, prompts)
        # Groups within a vector lose far less than the default axis. HQQ needs an even number of groups.
        grouping = {"axis_key": 1, "axis_value": 1, "q_group_size": self.architecture.head_dim // 2}
        return QuantizedCache("hqq", self.model.config, **grouping | candidate.options)

    def held_bytes(self, cache):
        if not isinstance(cache, QuantizedCache):
            return super().held_bytes(cache)
        # As for a 16-bit model: the codes as they are, and scales and unrounded tokens at two bytes each.
        held = [vars(layer) for layer in cache.layers]
        codes = tensor_bytes([layer[name][0] for layer in held for name in layer if "_quantized_" in name])
        return codes + (tensor_bytes(held) - codes) * 2 // self.model.dtype.itemsize


class Results:
    """Measures a candidate on a sample, or finds that it has been."""

    def __init__(self, subject, folder, tag, presses):
        self.subject, self.folder, self.presses = subject, folder, presses
        self.identities = [[subject.identity_of(each), each.policy and tag] for each in subject.candidates]

    def path(self, candidate, sample, suffix=".json"):
        identity = json.dumps([self.identities[self.subject.candidates.index(candidate)], sample])
        return self.folder / (hashlib.sha256(identity.encode()).hexdigest()[:24] + suffix)

    def of(self, candidate, sample, measure):
        if not (path := self.path(candidate, sample)).exists():
            start = time.perf_counter()
            record = measure(sample, candidate)
            with atomic_path(path) as temporary:
                temporary.write_text(json.dumps(record))
            name = f"{candidate.label} {candidate.budget or ''}"
            print(f"  {name}: {time.perf_counter() - start:.0f} s", file=sys.stderr, flush=True)
        return json.loads(path.read_text())

    def on_context(self, context, candidate):
        stored = self.path(FULL, context, ".safetensors")
        predicted, held, ask = (self.pressed if "press" in candidate.options else self.read)(
            context, candidate
        )
        if candidate is FULL:
            with atomic_path(stored) as temporary:
                save_file({"tail": predicted.cpu().contiguous()}, temporary)
            known = [True] * len(context.facts)
        else:
            known = self.of(FULL, context, self.on_context)["found"]
        found = [wanted and ask(fact) for fact, wanted in zip(context.facts, known, strict=True)]
        tail = recall.judge_tail(predicted, load_file(stored)["tail"], context.tokens)
        return tail | {"bytes": held, "found": found}

    def read(self, context, candidate):
        """The predictions of the last tokens, the bytes held, and a way to ask for a fact."""
        subject = self.subject
        held, predicted = recall.read_context(subject, candidate, context.tokens, TAIL)
        return predicted, subject.held_bytes(held), lambda fact: recall.ask(subject, held, fact)["recalled"]

    def pressed(self, context, candidate):
        call, tokens, factor = self.presses(), context.tokens, candidate.options["factor"]
        early = tokens[: -TAIL - 1]
        call("read", candidate.options["press"], len(tokens) / factor / len(early), [early])
        with TemporaryDirectory() as folder:
            call("go_on", tokens[len(early) :], path := f"{folder}/tail.safetensors")
            predicted = load_file(path)["tail"].clone()
        held = self.subject.architecture.dense_bytes(len(tokens), torch.half) / factor
        return predicted, held, lambda fact: call("judge", fact.question, fact.answer)[1]

    def on_ruler(self, sample, candidate):
        if candidate is not FULL and not any((full := self.of(FULL, sample, self.on_ruler))["found"]):
            return full
        return ruler.answer(self.subject, sample, candidate)


def source_digest():
    places = [Path(kvprune.__file__).parent / name for name in SOURCES]
    files = [file for place in places for file in (place, *sorted(place.rglob("*")))]
    code = [file.read_bytes() for file in files if file.is_file() and file.suffix in (".py", ".c", ".h")]
    return hashlib.sha256(b"".join(code)).hexdigest()


def contexts_for(subject, text, count, length, seed):
    rounds, found = -(-count // ROUND), []
    for index in range(rounds):
        made = make_contexts(subject, text[index * 32 * length :], ROUND, length, seed + index, KINDS, TAIL)
        found += [made[at] for at in (1, 5, 3, 7, 0, 4, 2, 6)]  # the first few already span all depths
    return found[:count]


def rows_for(results, text, length, given):
    subject = results.subject
    contexts = contexts_for(subject, text, given.contexts, length, given.seed)
    samples = [
        sample
        for task in given.ruler
        for sample in ruler.make_samples(subject, task, text, given.samples, length, given.new, given.seed)
    ]
    read = [[results.of(each, one, results.on_context) for one in contexts] for each in subject.candidates]
    written = [
        [results.of(each, one, results.on_ruler) for one in samples if "press" not in each.options]
        for each in subject.candidates
    ]
    kinds = np.array([fact.kind for context in contexts for fact in context.facts])
    at_16_bits = np.mean(
        [subject.architecture.dense_bytes(len(each.tokens), torch.half) for each in contexts]
    )

    def found(records):
        return np.array([hit for record in records for hit in record["found"]], bool)

    for candidate, records, answers in zip(subject.candidates, read, written, strict=True):
        ours, full, held = found(records), found(read[0]), np.mean([each["bytes"] for each in records])
        among = {name: np.isin(kinds, members) for name, members in GROUPS.items()}
        kept = {name: answers_kept(ours[chosen], full[chosen]) for name, chosen in among.items()}
        kept["all"] = answers_kept(ours, full)
        if answers:
            kept["RULER"] = answers_kept(found(answers), found(written[0]))
        yield (
            candidate.to_json()
            | tail_summary(records, read[0])
            | {
                "model": subject.setup()["model"],
                "length": length,
                "contexts": len(contexts),
                "bytes": round(held),
                "factor": factor_of(held, at_16_bits, subject.recurrent_bytes),
                "kept": kept,
            }
        )


def rows_of_model(model, text, given):
    loaded = load_model(model, dtype=given.dtype, pack_for=64)
    with ExitStack() as stack:
        presses = cache(lambda: stack.enter_context(kvpress(given.kvpress, model, loaded[1], 64)))
        for length in map(int, given.lengths):
            candidates = [FULL, *(parse_point(point, given.profile, length) for point in given.points)]
            subject = SubjectWithPeers(*loaded, candidates)
            results = Results(subject, given.store, given.tag or source_digest(), presses)
            yield from rows_for(results, text, subject.fit_length(length), given)


def main():
    def names(text):
        return text.split(",")

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--file", required=True, help="a long text")
    parser.add_argument("--models", type=names, default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--lengths", type=names, default="2048")
    parser.add_argument("--points", type=names, default="auto:5x,auto:10x,auto:20x,int4")
    parser.add_argument("--profile", help="for auto; by default the one that a user gets")
    parser.add_argument("--contexts", type=int, default=8, help="each has 15 questions")
    parser.add_argument("--ruler", type=names, default=[], help="RULER's own tasks too: niah_single_3,...")
    parser.add_argument("--samples", type=int, default=4, help="of each RULER task, a reading each")
    parser.add_argument("--new", type=int, default=48, help="the most tokens of an answer to RULER")
    parser.add_argument("--kvpress", help="a Python that has kvpress")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--dtype", default="auto")
    parser.add_argument("--store", type=Path, default=cache_folder("quality"))
    parser.add_argument("--tag", help="use the results stored under this name, whatever the source is now")
    parser.add_argument("--json", type=Path, help="rows are added to this file, and all of it is shown")
    parser.add_argument("--plot", type=Path)
    given = parser.parse_args()
    if not given.kvpress and any(point.startswith("kvpress:") for point in given.points):
        parser.error("a kvpress point needs --kvpress")

    text, rows = read_text(given.file), []
    if given.json and given.json.exists():
        rows = json.loads(given.json.read_text())
    for model in given.models:
        rows += rows_of_model(model, text, given)
    rows = list({(row["model"], row["length"], row["label"], row["budget"]): row for row in rows}.values())
    if given.json:
        with atomic_path(given.json) as temporary:
            temporary.write_text(json.dumps(rows, indent=1))
    print_table(rows)
    if given.plot:
        draw(rows, given.plot)


if __name__ == "__main__":
    main()
