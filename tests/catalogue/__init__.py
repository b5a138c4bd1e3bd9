"""One example of every public name, gathered from the modules of this folder.

A module may define:

- MODELS, FIELDS: each class, with a function of one positive parameter that builds an example;
- FINGERPRINTS: each field's class, with a number that pins one realisation;
- FLAT: the classes whose example does not vary smoothly with its parameter;
- CALLS: each call's name, with a function that gives {argument: (good value, ways to spoil it)};
- UNCHECKED: public names that take no arguments from a user.
"""

import importlib
import pkgutil

_MODULES = [
    importlib.import_module(f"{__name__}.{item.name}") for item in pkgutil.iter_modules(__path__)
]
MODELS, FIELDS, FINGERPRINTS, CALLS = (
    {key: value for module in _MODULES for key, value in getattr(module, table, {}).items()}
    for table in ("MODELS", "FIELDS", "FINGERPRINTS", "CALLS")
)
FLAT, UNCHECKED = (
    {item for module in _MODULES for item in getattr(module, table, ())}
    for table in ("FLAT", "UNCHECKED")
)


def name(kind):
    return kind.__name__
