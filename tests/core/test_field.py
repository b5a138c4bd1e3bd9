import subprocess
import sys

import chex
import jax
import numpy as np
import pytest

import jaxfade as jf
from jaxfade.core import drawing
from jaxfade.core.devices import CPU_CHUNK_VALUES
from jaxfade.core.plan import chunk_size
from jaxfade.core.stream import cursor_at
from tests.helpers import close, compilations, key


def test_import_changes_no_setting_and_starts_no_backend():
    # The device count can only be set while no backend has started.
    program = (
        "import jax; before = dict(jax.config.values); from jaxfade import *;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "jax.config.update('jax_num_cpu_devices', 3); assert jax.device_count('cpu') == 3"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_chunks_join_into_the_same_realisations():
    field = jf.PlaneWaveSeries(jf.Grid((64, 64), 0.25))
    batch = field.sample(key(), (301,))
    for index in (0, 31, 150, 271, 300):
        close(batch[index], field.sample(key(), start=index), atol=1e-5)


@pytest.mark.parametrize("start", [0, 2**32 - 500])
def test_host_threads_draw_what_one_program_draws(start, monkeypatch):
    monkeypatch.setattr(drawing, "usable_cores", lambda: 3)
    monkeypatch.setattr(drawing, "_BLOCK_VALUES", 1)
    field = jf.Joint({"h": jf.Noise((8, 16)), "x": jf.Noise(100, real=True)})
    assert drawing._suits_threads(field._plan(), cursor_at(key(), start), 1001)
    drawn = field.sample(key(), (7, 143), start=start)
    assert not drawn["h"].committed
    chex.assert_shape([drawn["h"], drawn["x"]], [(7, 143, 8, 16), (7, 143, 100)])
    whole = drawing._draw_batch(field._plan(), cursor_at(key(), start), (7, 143))
    chex.assert_trees_all_close(drawn, whole, atol=1e-6)
    # What threads cannot draw goes the usual way: keys, traces, and arrays tied to a device.
    chex.assert_shape(jf.Joint([field, jf.RandomKey()]).sample(key(), 1001)[1], (1001,))
    chex.assert_shape(jax.eval_shape(lambda: field.sample(key(), 1001))["x"], (1001, 100))
    second = jax.devices()[1]
    assert field.sample(jax.device_put(key(), second), 1001)["x"].devices() == {second}


def test_gradient_through_overlapping_chunks_counts_each_realisation_once():
    def power(variance):
        field = jf.GaussianField(jf.Grid(4096, 1.0), jf.Exponential(1.0), variance=variance)
        assert 35 % -(-35 // chunk_size(field._plan(), CPU_CHUNK_VALUES))
        return (field.sample(key(), (35,)) ** 2).sum()

    value, slope = jax.jit(jax.value_and_grad(power))(2.0)
    close(slope, value / 2, rtol=1e-4)


@pytest.mark.parametrize("kind", [jf.PlaneWaveSeries, jf.ExactPlaneWaves, jf.DenseField])
def test_a_new_parameter_value_does_not_recompile(kind):
    grid = jf.Grid((5, 3), 0.3)
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(1)
    def draw(field, start):
        return field.sample(key(), (3,), start=start)

    def run(zenith, concentration, start):
        options = {"padding": 8} if kind is jf.PlaneWaveSeries else {}
        field = kind(grid, jf.VonMisesFisher(jf.direction(zenith), concentration), **options)
        return field.sample(key(start), (3,), start=start), draw(field, start)

    with compilations() as seen:
        run(0.1, 5.0, 0)
        assert seen
        seen.clear()
        run(0.7, 200, 9)
        assert not seen


def test_changing_a_leaf_changes_the_samples():
    grid = jf.Grid((4, 4), 0.5)
    first, second = (jf.PlaneWaveSeries(grid, jf.VonMises(0.3, a), padding=4) for a in (1.0, 9.0))
    edited = jax.tree.unflatten(jax.tree.structure(first), jax.tree.leaves(second))
    close(edited.sample(key()), second.sample(key()))
    with pytest.raises(AttributeError):
        first.factor = jf.Isotropic()


def test_a_sharded_batch_is_the_same_batch_and_is_never_gathered():
    field, mesh = jf.PlaneWaveSeries(jf.Grid((16, 16), 0.25)), jf.device_mesh()
    batch = field.sample(key(), (8, 3), start=5, mesh=mesh)
    assert [shard.data.shape for shard in batch.addressable_shards] == [(2, 3, 16, 16)] * 4
    close(batch, field.sample(key(), (8, 3), start=5), atol=1e-5)
    program = jax.jit(lambda k: field.sample(k, (8,), mesh=mesh)).lower(key()).compile().as_text()
    assert "num_partitions=4" in program
    assert "all-gather" not in program
    square = jax.make_mesh((2, 2), ("a", "b"))
    close(field.sample(key(), (8, 3), start=5, mesh=square), batch, atol=1e-5)


def test_grid_orders_points_and_lags():
    grid = jf.Grid((2, 3), (1.0, 0.5))
    close(grid.positions()[[1, 3]], [[0, 0.5], [1, 0]])
    close(grid.lags()[[0, 1], [0, 2]], [[-1, -1], [0, 0]])
    assert grid == jf.Grid(np.array([2, 3]), [1, 0.5])


@pytest.mark.parametrize("count", [4, 3000])
def test_sample_works_inside_a_users_shard_map(count):
    field, mesh = jf.PlaneWaveSeries(jf.Grid((4, 4), 0.5)), jf.device_mesh()

    def share():
        return field.sample(key(), count, start=count * jax.lax.axis_index("batch"))

    drawn = jax.jit(jax.shard_map(share, mesh=mesh, in_specs=(), out_specs=jax.P("batch")))()
    close(drawn, field.sample(key(), count * mesh.size), atol=1e-5)


def test_devices_do_not_repeat_each_other_past_two_to_the_32(monkeypatch):
    monkeypatch.setattr(drawing, "_draw_batch", lambda _, at, n: jax.numpy.stack(at.index)[None])
    firsts = jf.Noise().sample(key(), 2**33, start=5, mesh=jf.device_mesh())
    assert [(int(high) << 32) + int(low) for high, low in firsts] == [
        5 + k * 2**31 for k in range(4)
    ]
