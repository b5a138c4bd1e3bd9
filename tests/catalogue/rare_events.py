"""The arguments of rare events and expectations."""

import jaxfade as jf
from tests.catalogue.spoilers import ANY_SHAPE, INDEX, OBJECT, POSITIVE, SIZE
from tests.helpers import key


def study_arguments():
    return {"key": (key(), OBJECT), "field": (jf.Noise(), OBJECT), "mesh": (None, OBJECT)}


CALLS = {
    "tail_probability": lambda: (
        study_arguments()
        | {"statistic": (lambda h: abs(h) ** 2, OBJECT), "threshold": (1, ANY_SHAPE)}
        | {"upper": (False, OBJECT), "rtol": (1, POSITIVE), "max_evaluations": (1e6, POSITIVE)}
        | {"examples": (1, INDEX), "causes": (None, OBJECT), "progress": (False, OBJECT)}
    ),
    "expectation": lambda: (
        study_arguments() | {"metric": (abs, OBJECT), "count": (10, SIZE), "chunk": (2, SIZE)}
    ),
}
UNCHECKED = {"TailResult"}
