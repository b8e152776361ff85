import shlex

import numpy as np
import pytest
from PySide6.QtWidgets import QApplication

import tomogui


@pytest.fixture
def page(open_page, user):
    page = open_page("synthetic")
    for field, side in zip(page.form.editor("volume.size").fields, (40, 30, 10), strict=True):
        user.type(field, side)
    user.settle()
    return page


def test_the_preview_is_what_is_made_and_what_the_command_makes(page, user, tmp_path, command):
    user.type(page.form.editor("particles.ppp"), "0,02")
    user.choose(page.form.editor("rig.layout"), "line")
    user.type(page.folder, tmp_path / "my scene")
    user.settle()
    assert page.preview.summary.text().startswith("24 particles")
    user.click(page.copy)
    user.click(page.bar.run_button)
    user.wait(lambda: page.document.experiment)
    previewed = [view.image for view in page.preview.views]
    assert np.array_equal(page.document.experiment.read_frame(0), previewed)
    assert page.reconstruct.isEnabled()
    words = shlex.split(QApplication.clipboard().text())
    assert command(*words[1:3], tmp_path / "again", *words[4:]).code == 0
    again = tomogui.load_experiment(tmp_path / "again" / "experiment.toml")
    assert np.array_equal(again.read_frame(0), previewed)


def test_without_a_folder_the_scene_opens_unsaved(page, user):
    user.click(page.bar.run_button)
    user.wait(lambda: page.document.experiment)
    assert page.document.path is None and len(page.document.experiment.read_truth(0)) == 60


def test_a_scene_is_replaced_only_after_a_question(page, user, answers, tmp_path):
    tomogui.synthesize(tmp_path, size=(20, 20, 8), count=3)
    user.type(page.folder, tmp_path)
    for answer, count in (("Cancel", 3), ("Replace", 60)):
        answers.append(answer)
        user.click(page.bar.run_button)
        user.settle()
        assert len(tomogui.load_experiment(tmp_path / "experiment.toml").read_truth(0)) == count


def test_problems_show_beside_their_cause(page, user):
    user.type(page.form.editor("particles.brightness"), "1e6")
    user.settle()
    assert "saturated" in page.preview.notice.text()
    user.type(page.form.editor("rig.distance"), "0.2")
    user.settle()
    assert "touch the box" in page.form.rows["rig"].form.rows["distance"].error.text()
    assert page.preview.shown is None


def test_a_body_is_made_and_its_shadow_counts_fewer_cameras(page, open_page, user):
    page.form.rows["motion"].form.advanced.toggle.click()
    user.type(page.form.editor("motion.radius"), 2)
    user.choose(page.form.editor("motion.flow"), "cylinder")
    user.click(page.bar.run_button)
    user.settle()
    across = open_page("solids").views.slices[1]
    before, beside, behind, inside = (
        across.value_at(x, z) for x, z in ((0, 0.2), (0.12, -0.2), (0, -0.14), (0, 0))
    )
    assert (before, beside, behind) == (4, 2, 0) and np.isnan(inside)


def test_further_cameras_can_be_shown(page, user):
    user.type(page.form.editor("rig.cameras"), 5)
    user.settle()
    user.choose(page.preview.group, "Camera 5")
    assert [view.isVisible() for view in page.preview.views] == [True, False, False, False]
    assert page.preview.views[0].image is page.preview.shown.images[4]


def test_a_preset_fills_the_form_and_can_be_undone(page, user):
    assert page.presets.choice.currentIndex() == -1
    user.choose(page.presets.choice, "Example")
    assert page.form.editor("motion.frames").value() == 2
    page.undo_stack.undo()
    user.settle()
    assert page.preview.shown.scene.grid.size == (40, 30, 10)
    page.undo_stack.redo()
    user.settle()
    assert page.presets.choice.currentText() == "Example"
