"""What only a real process shows: imports, signals, pipes and a disk that fills."""

import os
import pty
import signal
import subprocess
import sys
import time

import pytest

EPIDSL = [sys.executable, "-m", "epidsl"]
ENDLESS = "time 0 to 1e12 step 1e11\nvariables { x = 1; y }\nequations { x' = y; y' = -x }"


def modules_after(code):
    script = f"import sys\n{code}\nprint(*{{name.partition('.')[0] for name in sys.modules}})"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    return set(done.stdout.split())


def test_heavy_imports_wait():
    assert not modules_after("import epidsl") & {"numpy", "xarray", "lark"}
    checked = modules_after("from epidsl.cli import run; assert not run(['check', 'kansas_ode'])")
    assert not checked & {"scipy", "jax", "xarray", "sympy", "matplotlib"}


def test_the_jax_backend_changes_no_global_setting():
    script = "import epidsl, jax; epidsl.load('rabies_game').simulate(backend='jax')"
    assert "jax" in modules_after(f"{script}; assert not jax.config.jax_enable_x64")


def test_ctrl_c_leaves_no_traceback_and_no_damage(tmp_path, backend):
    (tmp_path / "m.epi").write_text(ENDLESS + "\nparameters { unused = 1 }")
    (tmp_path / "out.nc").write_text("earlier")
    command = [*EPIDSL, "simulate", "m.epi", "--backend", backend, "-o", "out.nc"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        assert "warning" in process.stderr.readline()  # so it has loaded the model
        time.sleep(2)
        process.send_signal(signal.SIGINT)
        try:
            assert process.wait(30) == 130
        finally:
            process.kill()
        assert "Traceback" not in process.stderr.read()
    assert (tmp_path / "out.nc").read_text() == "earlier"


@pytest.mark.parametrize(
    "arguments", [["simulate", "rabies_game", "--json"], ["r0", "rotavirus"], ["examples"]]
)
def test_a_closed_pipe_is_silent(arguments):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*EPIDSL, *arguments], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.parametrize("name", ["out.nc", "out.csv"])
def test_a_full_disk_leaves_the_earlier_output_whole(tmp_path, name):
    (tmp_path / name).write_text("earlier")
    done = subprocess.run(
        [
            "sh",
            "-c",
            'ulimit -f 8; exec "$@"',
            "sh",
            *EPIDSL,
            "simulate",
            "rabies_game",
            "-o",
            name,
        ],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
    )
    assert done.returncode == 2 and "could not be written" in done.stderr
    assert "Traceback" not in done.stderr
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "earlier")]


def test_a_terminal_sees_progress():
    ours, theirs = pty.openpty()
    command = [*EPIDSL, "simulate", "rabies_game", "--sweep", "v=0:1:1100", "--backend", "scipy"]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=theirs, env=environment):
        os.close(theirs)
        seen = b""
        try:
            while chunk := os.read(ours, 4096):
                seen += chunk
        except OSError:  # Linux's way to say that the process has gone
            os.close(ours)
    assert b"Simulating" in seen and b"%" in seen


def test_a_missing_extra_names_its_install_command():
    script = (
        "import sys; sys.modules['libsbml'] = None; from epidsl.cli import main; sys.exit(main())"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, "export", "rotavirus"], capture_output=True, text=True
    )
    assert done.returncode == 2 and 'pip install "epidsl[sbml]"' in done.stderr
