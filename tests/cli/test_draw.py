import json

import numpy as np

import jaxfade as jf
from jaxfade.cli import main
from tests.helpers import close, key

NARROW = "sample --shape 4 4 --spacing 0.5 --cluster 0 0 400 --output h.npy --quiet --json"


def run(capsys, options):
    assert main(f"{NARROW} {options}".split()) == 0
    return json.loads(capsys.readouterr().out)


def test_the_advice_names_a_padding_that_works(capsys):
    report = run(capsys, "--padding 2")
    close(report["covariance_error"], 0.655, atol=0.002)
    assert "--method auto" in report["advice"]
    assert "--padding 16" in report["advice"]
    cured = run(capsys, "--padding 16")
    assert cured["covariance_error"] < 0.02
    assert "advice" not in cured


def test_the_automatic_method_is_right_at_every_lag(capsys):
    assert run(capsys, "--method auto")["covariance_error"] < 1e-3
    field = jf.fading(jf.Grid((4, 4), 0.5), jf.VonMisesFisher([0, 0, 1], 400.0))
    close(np.load("h.npy")[0], field.sample(key()), atol=5e-3)
