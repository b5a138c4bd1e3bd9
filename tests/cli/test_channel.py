import json

import numpy as np
import pytest
import scipy.io

import jaxfade as jf
from jaxfade.cli import main
from tests.helpers import close, key

COMMON = "channel --transmit 1 2 --count 3 --seed 5 --quiet --json"
OFDM = "--subcarriers 4 --subcarrier-spacing 30e3"


def test_channel_writes_the_librarys_realisations(capsys):
    profile = jf.cdl("A", delay_spread=1e-7)
    jf.save_model(profile, "a.json")
    for source, name in (
        ("--profile cdl-a --delay-spread 1e-7", "h.npy"),
        ("--model a.json", "h.npz"),
        ("--model a.json", "h.mat"),
    ):
        assert main(f"{COMMON} {OFDM} {source} --output {name}".split()) == 0
        report = json.loads(capsys.readouterr().out)
        assert report["axes"] == ["realisation", "frequency", "receive", "transmit"]
    frequencies = [-60e3, -30e3, 0, 30e3]
    link = jf.Channel([[0.0]], jf.Antennas.panel(1, 2), profile, frequencies=frequencies)
    for stored in (np.load("h.npy"), np.load("h.npz")["h"], scipy.io.loadmat("h.mat")["h"]):
        close(stored, link.sample(key(5), 3), atol=1e-6)
    close(np.load("h.npz")["frequencies"], frequencies)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--delay-spread 100", "in seconds"),
        ("", "--delay-spread"),
        ("--delay-spread 1e-7 --symbols 2 --symbol-time 1e-3", "needs a carrier"),
        ("--delay-spread 1e-7 --subcarriers 4", "--subcarrier-spacing"),
        (f"--delay-spread 1e-7 {OFDM} --paths", "only one of"),
    ],
)
def test_channel_names_what_is_wrong(flags, message, capsys):
    assert main(f"{COMMON} --profile TDL-A {flags} --output h.npy".split()) != 0
    assert message in capsys.readouterr().err
