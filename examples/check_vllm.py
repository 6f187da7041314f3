"""Checks kvprune inside vLLM on this machine. Exits with 1 if a check fails.

python examples/check_vllm.py HuggingFaceTB/SmolLM2-135M-Instruct
python examples/check_vllm.py MODEL --options '{"tensor_parallel_size": 2}'

With room for every token it must answer as stock vLLM does. At "10x" it must answer as kvprune does in
transformers. Two runs may part where two tokens are about equally likely, so they are compared up to there.
"""

import argparse
import json
import multiprocessing
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import kvprune

HANDBOOK = Path(__file__).with_name("handbook.txt")
QUESTIONS = {
    0: "Name three birds that nest on cliffs.",
    1200: "When was the station built?",
    3000: "Summarise this.",
    None: "What is the code for the front door?",
}
NEW, CONTEXT = 24, 2048
TOLERANCE = 0.1  # nats, to leave room for 16-bit arithmetic; it has not been tried on a GPU


def in_vllm(name, options, prompts, settings):
    """For each prompt, its answer's tokens with their log-probabilities."""
    from vllm import LLM, SamplingParams

    llm = LLM(name, **{"max_model_len": CONTEXT} | options, additional_config={"kvprune": settings})
    if settings and "kvprune" not in llm.llm_engine.vllm_config.parallel_config.worker_cls:
        raise RuntimeError('vLLM has not loaded the plugin. Run: pip install ".[vllm]"')
    outputs = llm.generate(prompts, SamplingParams(temperature=0, max_tokens=NEW, logprobs=0), use_tqdm=False)
    llm.llm_engine.engine_core.shutdown()
    return [
        [(token, step[token].logprob) for token, step in zip(own.token_ids, own.logprobs, strict=True)]
        for own in (each.outputs[0] for each in outputs)
    ]


def in_transformers(name, options, prompts):
    device = "cuda" if torch.cuda.is_available() else "cpu"
    model = AutoModelForCausalLM.from_pretrained(name, dtype=options.get("dtype", "auto"), device_map=device)
    kvprune.enable(model, kvprune.Auto("10x"), reread=True)
    wanted = {
        "do_sample": False,
        "repetition_penalty": 1.0,
        "output_logits": True,
        "return_dict_in_generate": True,
    }
    answers = []
    for prompt in prompts:
        output = model.generate(torch.tensor([prompt], device=device), max_new_tokens=NEW, **wanted)
        scores, tokens = torch.cat(output.logits).float().log_softmax(1).max(1)
        answers.append(list(zip(tokens.tolist(), scores.tolist(), strict=True)))
    return answers


def apart(function, *arguments):
    """In a process of its own, which gives the device's memory back."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def agrees(title, ours, theirs):
    gaps = []
    for pair in zip(ours, theirs, strict=True):
        for (token, score), (other, other_score) in zip(*pair, strict=False):
            gaps.append(abs(score - other_score))
            if token != other:
                break
    same = sum(
        [token for token, _ in a] == [token for token, _ in b] for a, b in zip(ours, theirs, strict=True)
    )
    passed = (gap := statistics.mean(gaps)) < TOLERANCE
    print(
        f"{'ok' if passed else 'FAILED'}: {title}. {same} of {len(ours)} answers are the same; over "
        f"{len(gaps)} tokens, log-probabilities differ by {gap:.4f} on average (tolerance {TOLERANCE})."
    )
    return passed


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model", help="a chat model that has a profile; see `kvprune calibrate`")
    parser.add_argument("--options", type=json.loads, default={}, help="arguments of vllm.LLM, as JSON")
    given = parser.parse_args()

    tokenizer, text = AutoTokenizer.from_pretrained(given.model), HANDBOOK.read_text(encoding="utf-8")
    chats = [[{"role": "user", "content": f"{text[:end]}\n\n{asked}"}] for end, asked in QUESTIONS.items()]
    case = (
        given.model,
        given.options,
        tokenizer.apply_chat_template(chats, add_generation_prompt=True).input_ids,
    )
    roomy, stock = (apart(in_vllm, *case, settings) for settings in ({"budget": 2 * CONTEXT}, None))
    checks = [("with room for every token, beside stock vLLM", roomy, stock)]
    if given.options.get("tensor_parallel_size", 1) == 1:  # several workers share out their bytes apart
        pruned = apart(in_vllm, *case, {"budget": "10x"})
        checks.append(('at "10x", beside kvprune in transformers', pruned, apart(in_transformers, *case)))
    results = [agrees(*each) for each in checks]
    sys.exit(0 if all(results) else 1)


if __name__ == "__main__":
    main()
