import os
import subprocess

import pytest

import environment
import launch
import system_libraries


@pytest.fixture
def started(monkeypatch, tmp_path):
    """Call `launch` with nothing installed or run; gives the extras and the command."""

    def start(*arguments):
        seen = []
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(launch, "provide_qt_libraries", lambda: None)
        monkeypatch.setattr(launch, "prepare_environment", lambda _, e: seen.append(e) or "python")
        monkeypatch.setattr(launch, "_become", seen.append)
        launch.launch(list(arguments))
        return seen

    return start


def test_without_arguments_the_example_opens(started):
    assert started()[1][-3:] == ["tomogui", "window", "--example"]


def test_arguments_reach_tomogui_in_the_users_folder(started, tmp_path):
    extras, command = started("reconstruct", "my run.toml", "--test")
    assert command[-4:] == ["tomogui", "reconstruct", "my run.toml", "--test"]
    assert "test" not in extras
    assert tmp_path.samefile(".")


def test_the_tests_run_in_the_checkout(started):
    extras, command = started("--test", "-k", "cameras")
    assert "test" in extras
    assert command[:3] == ["python", "-m", "pytest"]
    assert command[-2:] == ["-k", "cameras"]
    assert environment.ROOT.samefile(".")


@pytest.fixture
def checkout(monkeypatch, tmp_path):
    """A checkout with an environment, where pip only notes what it is asked for."""

    class Checkout:
        project = tmp_path / "pyproject.toml"
        pip_code = 0

        def installs(self, *extras):
            asked = []

            def call(command, **_):
                asked.extend(command[-1:] if "install" in command else [])
                return self.pip_code if "install" in command else 0

            monkeypatch.setattr(subprocess, "call", call)
            environment.prepare_environment(tmp_path / ".venv", extras)
            return asked

    monkeypatch.setattr(environment, "ROOT", tmp_path)
    Checkout.project.write_text("one")
    environment.python_of(tmp_path / ".venv").parent.mkdir(parents=True)
    environment.python_of(tmp_path / ".venv").touch()
    return Checkout()


def test_pip_runs_only_for_new_extras_or_a_changed_project(checkout):
    assert checkout.installs("cluster") == [".[cluster]"]
    assert checkout.installs("cluster") == []
    assert checkout.installs("test") == [".[test]"]
    assert checkout.installs("cluster") == []
    checkout.project.write_text("two")
    assert checkout.installs("cluster") == [".[cluster]"]
    assert checkout.installs("test") == [".[test]"]


def test_a_failed_install_is_tried_again(checkout):
    checkout.pip_code = 1
    with pytest.raises(SystemExit, match="pip failed"):
        checkout.installs("cluster")
    checkout.pip_code = 0
    assert checkout.installs("cluster") == [".[cluster]"]


@pytest.fixture
def system(monkeypatch, tmp_path):
    """Provide Qt's libraries where one is missing; gives the commands that the tools got."""
    if system_libraries.sys.platform != "linux":
        pytest.skip("only Linux has system libraries to install")
    log = tmp_path / "log"
    log.touch()

    def provide(user, tools):
        for name, code in tools.items():
            (tmp_path / name).write_text(f'#!/bin/sh\necho {name} "$@" >> "{log}"\nexit {code}\n')
            (tmp_path / name).chmod(0o755)

        def loads(name):
            return name != "libxcb-cursor.so.0" or ("cursor" in log.read_text() and not code)

        monkeypatch.setenv("PATH", str(tmp_path))
        monkeypatch.setattr(os, "geteuid", lambda: user)
        monkeypatch.setattr(system_libraries, "_loads", loads)
        system_libraries.provide_qt_libraries()
        return log.read_text().splitlines()

    return provide


APT = "apt-get install -y --no-install-recommends libxcb-cursor0"


def test_root_installs_just_what_is_missing(system, capsys):
    assert system(0, {"apt-get": 0}) == ["apt-get update", APT]
    assert "sudo" not in capsys.readouterr().err


def test_sudo_is_used_if_it_needs_no_password(system):
    assert system(1000, {"apt-get": 0, "sudo": 0})[-1] == f"sudo -n {APT}"


@pytest.mark.parametrize(
    ("user", "tools", "advice"),
    [
        (1000, {"apt-get": 0, "sudo": 1}, f"sudo apt-get update && sudo {APT}\n"),
        (0, {"apt-get": 100}, f"sudo {APT}\n"),
        (1000, {"dnf": 0}, "sudo dnf install -y 'libxcb-cursor.so.0()(64bit)'\n"),
        (1000, {"pacman": 0}, "sudo pacman -S --needed --noconfirm xcb-util-cursor\n"),
        (0, {}, "install them: libxcb-cursor.so.0\n"),
    ],
)
def test_otherwise_the_exact_command_is_printed(system, capsys, user, tools, advice):
    system(user, tools)
    assert capsys.readouterr().err.endswith(advice)
