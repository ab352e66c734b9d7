"""The tallies of observed against predicted, by which a pool checks its fit (docs/method.md)."""

# Where each bin starts. Stored sums depend on them, so they never change.
CHANCES = (0.0, 0.03, 0.1, 0.3, 0.6, 0.85)  # of a positive, as it was predicted
DELAYS, DELAYS_END = (0, 3, 5, 7, 10), 15  # steps from contact with a case

# For each bin: tests, positives, and their predicted number.
OF_POSITIVES = tuple(
    f"{part}.{i}" for part in ("tests", "pos", "pred") for i in range(len(CHANCES))
)
# For each bin: onsets, their predicted number, and its variance.
OF_ONSETS = tuple(f"{part}.{i}" for part in ("onsets", "due", "var") for i in range(len(DELAYS)))
CALIBRATION = (*OF_POSITIVES, *OF_ONSETS)
