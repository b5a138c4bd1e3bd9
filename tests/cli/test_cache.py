import contextlib
import os
from pathlib import Path

import jax
import pytest

from jaxfade.cli import cache


@contextlib.contextmanager
def read_only(folder):
    """Root may write anywhere, so it becomes another user for the time."""
    with contextlib.ExitStack() as stack:
        Path().chmod(0o755)
        stack.callback(folder.chmod, 0o700)
        folder.chmod(0o555)
        if os.geteuid() == 0:
            try:
                os.seteuid(65534)
            except OSError:
                pytest.skip("there is no user but root")
            stack.callback(os.seteuid, 0)
        with pytest.raises(PermissionError):
            (folder / "probe").touch()
        yield


@pytest.mark.skipif(os.name != "posix", reason="it needs POSIX permissions")
def test_a_read_only_cache_serves_what_it_has(monkeypatch):
    def hits_in(step):
        events = []

        def listen(event, **_):
            events.append(event)

        jax.monitoring.register_event_listener(listen)
        try:
            with cache.kept_compilations(True):
                assert jax.jit(lambda x: x + step)(1).item() == 1 + step
        finally:
            jax.monitoring.unregister_event_listener(listen)
        return sum(event.endswith("cache_hits") for event in events)

    folder, own = Path("cache"), jax.config.values["jax_compilation_cache_dir"]
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda *_, **__: folder)
    monkeypatch.delenv("JAXFADE_NO_CACHE")
    jax.config.update("jax_compilation_cache_dir", None)
    try:
        assert hits_in(1) == 0
        # The folder is past its size, and cannot be trimmed either.
        monkeypatch.setattr(cache, "MAX_BYTES", 1)
        with read_only(folder):
            assert [hits_in(step) for step in (1, 2, 2)] == [1, 0, 0]
        for entry in folder.iterdir():
            entry.unlink()
        with read_only(folder):
            assert hits_in(1) == 0
        assert not list(folder.iterdir())
    finally:
        jax.config.update("jax_compilation_cache_dir", own)
