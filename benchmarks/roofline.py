"""A model, not a measurement: the least time an H100 SXM could take. `python -m benchmarks.roofline`"""

from lambertloss.kernels.triton import configs, projection

TENSOR_FLOPS, HBM_BYTES = 989e12, 3.35e12  # a second: dense bfloat16, from the data sheet


def kernels(mode: str, n: int, h: int, v: int, entries: float, cached: bool) -> list[tuple[float, float]]:
    """FLOPs and HBM bytes of each stage. `cached`: a row that many entries gather is read from HBM once."""
    unit, hidden, weight, logits = 2.0 * n * h * v, 2.0 * n * h, 2.0 * v * h, 1.0 * n * v
    forward = weight * n / (128 * configs.TOKEN_BLOCKS_PER_GROUP) + hidden
    if mode == "eager":
        # Rounded logits, their float32 copy and log-softmax, and the same three for the gradient.
        return [(unit, hidden + weight + 2 * logits)] * 3 + [(0, (6 + 8 + 4 + 12 + 6) * logits)]
    if mode == "exact":
        slabs = 2 * logits / configs.SLAB_BYTES
        operands = weight + 2 * logits + slabs * hidden
        return [(unit, forward), (unit, operands), (unit, operands + 3 * slabs * hidden), (unit, operands)]
    kept, slots, sort_passes = n * entries, n * 2049, 4
    gathered = 2 * kept * h
    return [
        (unit, forward + 4 * logits),
        (0, 4 * logits + 16 * kept * v / projection.SAMPLED_SLAB),
        (0, slots * (8 + 24 * sort_passes + 40)),
        *[(2 * kept * h, (weight + hidden + 8 * kept * h / 128) if cached else gathered + weight)] * 2,
    ]


def main() -> None:
    rows = [
        ("eager", "eager", 151_936, 0, True),
        ("exact", "exact", 151_936, 0, True),
        ("sampled, 180 entries, gathers hit L2", "sampled", 151_936, 180, True),
        ("sampled, 180 entries, every gather from HBM", "sampled", 151_936, 180, False),
        ("sampled, 2,048 entries, every gather from HBM", "sampled", 151_936, 2048, False),
        ("four matmuls at V=131,072", "exact", 131_072, 0, True),
    ]
    print("| mode | TFLOP | HBM GB | bound, ms |\n|---|---|---|---|")
    for label, mode, vocab, entries, cached in rows:
        stages = kernels(mode, 16_384, 4096, vocab, entries, cached)
        seconds = sum(max(flops / TENSOR_FLOPS, traffic / HBM_BYTES) for flops, traffic in stages)
        flops, traffic = map(sum, zip(*stages, strict=True))
        print(f"| {label} | {flops / 1e12:.1f} | {traffic / 1e9:.0f} | {seconds * 1e3:.0f} |")


if __name__ == "__main__":
    main()
