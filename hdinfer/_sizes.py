"""The sizes that memory sets, in values of eight bytes. None of them changes a result."""

#: A batch that stays in the processor's cache (2 MB), and one that only has to be modest (64 MB).
CACHE_VALUES, BATCH_VALUES = 2**18, 2**23
#: The side of the largest square matrix that is formed unasked (200 MB).
MAX_DENSE_SIDE = 5000


def batches(count: int, values_each: int) -> list[slice]:
    """Split so many items into runs that stay in the cache."""
    size = max(1, CACHE_VALUES // max(values_each, 1))
    return [slice(start, start + size) for start in range(0, count, size)]
