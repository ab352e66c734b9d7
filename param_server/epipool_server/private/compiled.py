"""Field64 with its arithmetic compiled, for whoever handles many reports."""

from functools import cache

from epipool_models.private.fields import WordField, add_words, multiply_words, subtract_words


@cache
def compiled_field() -> WordField:
    import numba

    compile_for_words = numba.vectorize("uint64(uint64, uint64)", cache=True)
    operations = map(compile_for_words, (add_words, subtract_words, multiply_words))
    return WordField([each.ufunc for each in operations])
