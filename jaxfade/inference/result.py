"""What a fit returns."""

import dataclasses
import functools
import math
import re
from collections.abc import Callable
from operator import itemgetter
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfade.core import checks
from jaxfade.core.numerics import standard_numerics
from jaxfade.core.pytree import Pytree, is_concrete, static
from jaxfade.core.warn import warn
from jaxfade.inference.errors import Errors
from jaxfade.inference.findings import Finding, warn_of
from jaxfade.inference.fisher import CramerRaoBound
from jaxfade.inference.minimise import ADVICE, Status
from jaxfade.inference.parameters import Scene

NOT_CONVERGED = "not_converged"


class Outcome(Pytree):
    """How a search ended."""

    losses: Float[Array, " steps+1"]
    steps: Int[Array, ""]
    _status: Int[Array, "..."]

    @property
    def converged(self) -> Bool[Array, "..."]:
        """Whether the search ended at a local optimum."""
        return self._status == int(Status.CONVERGED)

    @property
    def message(self) -> str:
        """What happened, and what to try. For a batch, each distinct message."""
        return "; ".join(ADVICE[Status(code)] for code in np.unique(self._status))

    def _reported(self) -> Self:
        """Warn of a failure and trim the losses, where the result is concrete."""
        if not is_concrete((self._status, self.steps)):
            return self
        if int(self._status) != Status.CONVERGED:
            warn(self.message)
        # Slicing on the host avoids compiling one program for each length.
        return self._replace(losses=jax.device_put(np.asarray(self.losses)[: int(self.steps) + 1]))


class Evidence(Pytree):
    """The data of a fit, which its result keeps in order to judge itself."""

    def bound(self, subject: Any, fixed: tuple[str, ...]) -> CramerRaoBound:
        raise TypeError("only a maximum-likelihood fit has a bound; use fit_samples")

    def errors(self, bound: CramerRaoBound) -> Errors:
        raise NotImplementedError

    def effective_snapshots(self, subject: Any) -> float | None:
        return None

    def findings(self, subject: Any, fixed: tuple[str, ...], at_optimum: bool) -> list[Finding]:
        """What speaks against the fit. Short of an optimum, only what the data alone shows."""
        raise NotImplementedError


class FitResult(Outcome):
    """A fitted model. Under `vmap`, each array gains a leading axis.

    Attributes:
        model: The model at unit power, ready to sample from. With a line of sight it is a
            `RicianModel`; for `fit_wold`, the field.
        power: The signal's power an antenna, in the unit of the data squared. None for `fit_wold`.
        noise: The noise's power, likewise.
        gains: With `fit_gains`, each antenna's amplitude gain, of mean square 1 and 0 where it is
            dead. Otherwise None.
        log_likelihood: At the optimum, summed over snapshots. None for `fit_correlation`.
        losses: The normalised loss at the start and after each step. Under `jit` or `vmap` it has
            max_steps + 1 entries, and repeats the best loss at the end.
        steps: How many steps were taken.

    Examples:
        >>> result = jf.fit_correlation(jf.Exponential(1.0), [[0.0], [2.0], [4.0]], [1, 0.5, 0.25])
        >>> result.message, round(float(result.model.length) * np.log(2).item(), 1)
        ('the fit converged', 2.0)
        >>> result.findings
        ()
    """

    model: Any
    power: Float[Array, ""] | None
    noise: Float[Array, ""] | None
    log_likelihood: Float[Array, ""] | None
    _fixed: tuple[str, ...] = static()
    gains: Float[Array, " n"] | None = None
    # The `gains` and `phase` of the fitted `Scene`.
    _nuisance: Any = None
    _evidence: Any = None
    _search_findings: tuple[Finding, ...] = dataclasses.field(default=(), metadata={"static": True})

    @property
    def _subject(self) -> Any:
        if self.power is None:
            return self.model
        return Scene(model=self.model, power=self.power, noise=self.noise, **self._nuisance or {})

    def _single(self, method: str) -> None:
        if jnp.ndim(self.steps):
            raise ValueError(f"this result is a batch; use jax.vmap(FitResult.{method})(result)")

    def _on_host(self, name: str) -> Any:
        """A property of each member of a batch; None if this is one fit."""
        if not is_concrete(self):
            raise TypeError(f"{name} is worked out on the host; read it outside jit and vmap")
        if not jnp.ndim(self.steps):
            return None
        batch = jax.device_get(self)
        members = (jax.tree.map(itemgetter(k), batch) for k in range(len(self.steps)))
        return tuple(getattr(member, name) for member in members)

    @functools.cached_property
    @standard_numerics
    def findings(self) -> tuple[Any, ...]:
        """Each `Finding` that speaks against this fit; for a batch, a tuple for each member.

        A fit warns of them itself, except under `jit` or `vmap`: there, read them afterwards.
        """
        if (batch := self._on_host("findings")) is not None:
            return batch
        status, found = Status(int(self._status)), []
        if status != Status.CONVERGED:
            what, advice = re.split(r"[.;] ", self.message, maxsplit=1)
            found.append(Finding(NOT_CONVERGED, what, advice[0].lower() + advice[1:]))
        if status != Status.NOT_FINITE:
            at_optimum = status in (Status.CONVERGED, Status.STALLED)
            found += self._evidence.findings(self._subject, self._fixed, at_optimum)
        return (*found, *self._search_findings)

    @functools.cached_property
    @standard_numerics
    def effective_snapshots(self) -> Any:
        """How many independent snapshots of equal mean power the data is worth.

        It is their number unless they repeat one another or differ in power by more than fading
        explains. None for `fit_correlation`; for a batch, a tuple.
        """
        batch = self._on_host("effective_snapshots")
        return self._evidence.effective_snapshots(self._subject) if batch is None else batch

    def bound(self) -> CramerRaoBound:
        """The Cramer-Rao bound at the fitted values, for independent snapshots of that model."""
        self._single("bound")
        return self._evidence.bound(self._subject, self._fixed)

    def _errors(self) -> Errors:
        self._single("standard_errors")
        if (errors := vars(self).get("_known_errors")) is None:
            errors = self._evidence.errors(self.bound())
            if is_concrete(errors):
                vars(self)["_known_errors"] = errors
        return errors

    @standard_numerics
    def standard_errors(self) -> dict[str, Array]:
        """The error of each fitted parameter, by name; 1.96 of them make a 95% interval.

        It is the Cramer-Rao bound, widened for snapshots that repeat, unless a jackknife over
        independent groups of snapshots contradicts that; then it is the jackknife's. Under `jit`
        or `vmap`, snapshots that repeat give NaN unless the fit was given `groups`.
        """
        errors = self._errors().by_name()
        if "gains" in errors:
            scale = math.sqrt(len(errors["gains"]))
            errors["gains"] = self._evidence.sensors.at_every_antenna(scale * errors["gains"])
        if "phase" in errors and self._evidence.sensors.drifting:
            del errors["phase"]
        return errors

    @standard_numerics
    def standard_errors_of(self, function: Callable[[Any], PyTree]) -> PyTree:
        """The error of each entry of `function(model)`, as `standard_errors` finds them.

        It is infinite where the function depends on something that the data cannot identify.
        """
        checks.instance("function", function, Callable, "a function of the model")
        return self._errors().of(function)[1]

    def _reported(self) -> Self:
        result = super()._reported()
        if is_concrete(result):
            warn_of(finding for finding in result.findings if finding.code != NOT_CONVERGED)
        return result
