"""What a calibration costs: its time in forward passes over its length, and its memory beyond the weights.

python benchmarks/calibration.py --model HuggingFaceTB/SmolLM2-135M-Instruct
"""

import argparse
import time

import torch

import kvprune
from kvprune.evaluation.speed.resident import peak_resident_bytes
from kvprune.loading import load_model


def timed(work):
    """Seconds on the clock, and of all threads' CPU time."""
    wall, cpu = time.perf_counter(), time.process_time()
    return work(), time.perf_counter() - wall, time.process_time() - cpu


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--dtype", default="auto")
    parser.add_argument("--effort", default="quick")
    parser.add_argument("--length", type=int, default=1024)
    parser.add_argument("--forwards", type=int, default=3, help="forward passes to time; the fastest counts")
    parser.add_argument("--output", help="where to save the profile")
    arguments = parser.parse_args()

    model, tokenizer = load_model(arguments.model, "cpu", arguments.dtype)
    kvprune.calibrate(model, tokenizer, length=16, effort="quick")  # compiles the kernel, reads the weights
    profile, wall, cpu = timed(
        lambda: kvprune.calibrate(model, tokenizer, length=arguments.length, effort=arguments.effort)
    )
    if arguments.output:
        profile.save(arguments.output)
    peak = peak_resident_bytes()
    weights = sum(weight.nbytes for weight in model.parameters())
    print(f"{profile}: {wall:.1f} s, {cpu:.1f} CPU-seconds on {torch.get_num_threads()} threads")
    print(f"The process's peak: {peak / 1e9:.2f} GB, of which the weights are {weights / 1e9:.2f} GB")

    tokens = torch.randint(len(tokenizer), (1, profile.curves.length))
    with torch.no_grad():
        times = [timed(lambda: model(tokens, use_cache=False))[1:] for _ in range(arguments.forwards)]
    if times:
        one_wall, one_cpu = map(min, zip(*times, strict=True))
        print(f"In forward passes: {wall / one_wall:.1f} by the clock, {cpu / one_cpu:.1f} by CPU time")


if __name__ == "__main__":
    main()
