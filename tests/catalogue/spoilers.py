"""Ways to spoil an argument, and those that each kind of argument must refuse."""

import numpy as np

NAN = float("nan")
SPOILERS = {
    "nan": lambda good: np.asarray(good) * NAN,
    "text": lambda good: "many",
    "rank": lambda good: np.full((2, 2, 2, 2, 7), np.ravel(good)[0]),
    "zero": lambda good: np.asarray(good) * 0,
    "negative": lambda good: -np.asarray(good),
    "fraction": lambda good: np.asarray(good) + 0.5,
    "number": lambda good: 3,
}
ANY_SHAPE = ("nan", "text")
NUMBER = (*ANY_SHAPE, "rank")
NOT_NEGATIVE = (*NUMBER, "negative")
POSITIVE = (*NOT_NEGATIVE, "zero")
INDEX = (*NOT_NEGATIVE, "fraction")
SIZE = (*POSITIVE, "fraction")
VECTOR = (*NUMBER, "zero", "number")
OBJECT = ("text", "number")
