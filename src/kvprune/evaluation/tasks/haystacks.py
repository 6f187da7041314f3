"""RULER's samples (Hsieh et al., 2024, arXiv 2404.06654), from lm-evaluation-harness's generators."""

import io
import random
from contextlib import redirect_stderr, redirect_stdout
from typing import Any, NamedTuple
from unittest.mock import patch

from kvprune.errors import KVPruneError


class _Needles(NamedTuple):
    """The harness's arguments. Its own functions for these tasks fetch essays and make 500 samples."""

    type_haystack: str
    type_needle_k: str = "words"
    type_needle_v: str = "numbers"
    num_needle_k: int = 1
    num_needle_v: int = 1
    num_needle_q: int = 1


NEEDLE_TASKS = {
    "niah_single_1": _Needles("repeat"),
    "niah_single_2": _Needles("essay"),
    "niah_single_3": _Needles("essay", type_needle_v="uuids"),
    "niah_multikey_1": _Needles("essay", num_needle_k=4),
    "niah_multikey_2": _Needles("needle"),
    "niah_multikey_3": _Needles("needle", "uuids", "uuids"),
    "niah_multivalue": _Needles("essay", num_needle_v=4),
    "niah_multiquery": _Needles("essay", num_needle_q=4),
}
# With the most tokens that each may write.
TASKS = dict.fromkeys(NEEDLE_TASKS, 128) | {"ruler_vt": 30, "ruler_cwe": 120, "ruler_fwe": 50}
SHORTEST = 256
_LEAST_PROSE_WORDS = 500  # the harness grows a haystack by this many at a time


class Haystack(NamedTuple):
    context: str
    question: str  # with the first words of its answer
    answers: list[str]


def needs_prose(task: str) -> bool:
    return task in NEEDLE_TASKS and NEEDLE_TASKS[task].type_haystack == "essay"


def make_haystacks(
    task: str, tokenizer: Any, prose: str, count: int, length: int, seed: int
) -> list[Haystack]:
    """Each has at most `length` tokens, its answer included."""
    import numpy as np

    random.seed(f"{task} {seed}")  # the generators draw from the global ones
    np.random.seed(seed % 2**32)
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):  # and they print much
        if task in NEEDLE_TASKS:
            samples = _needles(task, tokenizer, prose, count, length)
        else:
            make = {"ruler_vt": _variables, "ruler_cwe": _common_words, "ruler_fwe": _frequent_words}[task]
            samples = make(tokenizer, count, length)
    if len(samples) < count:
        raise KVPruneError(f"{task} does not fit in {length:,} tokens of this model. Raise --length.")
    joint, found = "\n\n" if task == "ruler_cwe" else " ", []
    for sample in samples:
        context, _, question = sample["input"].rpartition("\n")
        found.append(Haystack(context, f"\n{question}{joint}{sample['gen_prefix']}", sample["outputs"]))
    return found


def _needles(task: str, tokenizer: Any, prose: str, count: int, length: int) -> list[dict[str, Any]]:
    from nltk.tokenize import PunktSentenceTokenizer

    # On import the harness would download a trained sentence splitter. The untrained one does as well here.
    with patch("nltk.download"):
        from lm_eval.tasks.ruler import niah_utils, prepare_niah

    kind = NEEDLE_TASKS[task]
    if needs_prose(task):
        haystack = prose[: 64 * length].split()
        if len(tokenizer(" ".join(haystack[:length]), verbose=False).input_ids) < length:
            raise KVPruneError(f"The text has fewer than {length:,} tokens. Give a longer --file.")
    else:
        haystack = prepare_niah.get_haystack(kind.type_haystack)
    with patch.object(prepare_niah, "cached_sent_tokenize", PunktSentenceTokenizer().tokenize):
        try:
            samples = prepare_niah.generate_samples(
                haystack,
                tokenizer,
                max_seq_length=length,
                template=niah_utils.TEMPLATE,
                num_samples=count,
                **kind._asdict(),
            )
        except ValueError:
            return []
    least = _LEAST_PROSE_WORDS if needs_prose(task) else 0
    return [sample for sample in samples if len(sample["input"].split()) >= least]


def _variables(tokenizer: Any, count: int, length: int) -> list[dict[str, Any]]:
    from lm_eval.tasks.ruler import vt_utils

    # The generator never returns if its smallest sample does not fit, so that is tried first, with a margin.
    for noises, room in ((5, 420), (10, length - 600)):
        if len(tokenizer(vt_utils.generate_input_output(noises, 1, 4)[0]).input_ids) > room:
            return []
    (example,) = vt_utils.sys_vartrack_w_noise_random(tokenizer, 1, 500, incremental=5)
    return vt_utils.sys_vartrack_w_noise_random(tokenizer, count, length, icl_example=example)


def _common_words(tokenizer: Any, count: int, length: int) -> list[dict[str, Any]]:
    from lm_eval.tasks.ruler import cwe_utils

    cwe_utils.RNG.seed(random.random())
    example, smallest, _ = cwe_utils.generate_input_output(20, length)
    if 1.2 * len(tokenizer(example + smallest).input_ids) + TASKS["ruler_cwe"] > length:  # as above
        return []
    return cwe_utils.sys_word_pair_random(count, length, tokenizer)


def _frequent_words(tokenizer: Any, count: int, length: int) -> list[dict[str, Any]]:
    from lm_eval.tasks.ruler import fwe_utils

    room = length - TASKS["ruler_fwe"]  # this generator leaves none for the answer
    if 2 * len(tokenizer(fwe_utils.TEMPLATE).input_ids) > room:
        return []
    return fwe_utils.sys_kwext(tokenizer, room, count)
