from dataclasses import replace

import pytest

import tomogui
from tests.campaigns import QUICK
from tomogui.core.findings import FindingKind, Remedy
from tomogui.gui.checkup import Checkup
from tomogui.workflows.process import summaries

FAULT = FindingKind("fault", "{text}")
WALL = {"point": [0.0, 0.0, -0.45], "normal": [0.0, 0.0, 1.0]}
SMALL = {"size": (48, 40, 24), "ppp": 0.02, "frames": 2}


def test_every_stored_remedy_is_offered_after_a_run_and_can_be_undone(
    window, open_page, user, tmp_path, monkeypatch
):
    scene = tomogui.synthesize(tmp_path, flow="cylinder", radius=4, **SMALL)
    (body,), judge = scene.settings.tables()["solids"], summaries.of_particles
    elsewhere = body | {"mesh": f"../{body['mesh']}"}  # as seen from the output folder
    found = (
        FAULT(text="The clock is off.", remedy=Remedy("Take the other dt", {"dt": 0.004})),
        FAULT(
            text="There is a wall.", remedy=Remedy("Add the wall", {"solids": [elsewhere, WALL]})
        ),
    )
    monkeypatch.setattr(summaries, "of_particles", lambda *a: replace(judge(*a), findings=found))
    page, document = open_page("process", scene), window.document
    document.edit("set", {"process": QUICK, "dt": 0.002})
    document.save(scene.path)
    user.click(page.bar.run_button)
    user.wait(lambda: page.key == "report")
    assert list(page.remedies.buttons) == ["Take the other dt", "Add the wall"]

    window.open(scene.path)
    user.settle()
    assert page.key == "recordings" and "There is a wall." in page.verdict.text()
    user.click(page.remedies.buttons["Add the wall"])
    cylinder, wall = document.require().solids
    assert cylinder.slip and wall.point.tolist() == WALL["point"]
    assert not page.remedies.isVisible() and page.stages.buttons["flow"].readiness.state == "stale"
    assert document.undo_stack.undoText() == "add the wall"
    document.undo_stack.undo()
    assert len(document.require().solids) == 1 and "Add the wall" in page.remedies.buttons


@pytest.mark.parametrize("key", ["process", "reconstruct"])
def test_a_run_on_swapped_cameras_offers_to_exchange_them(open_page, user, tmp_path, key):
    scene = tomogui.synthesize(tmp_path, size=(140, 120, 40), ppp=0.015, frames=2)
    page = open_page(key, scene)
    document = page.document
    right = [document.get(f"cameras.{number}.images") for number in (0, 1)]
    document.edit("swap", {"cameras.0.images": right[1], "cameras.1.images": right[0], "dt": 1})
    document.require()
    user.click(page.bar.run_button)
    user.settle()
    user.click(page.remedies.buttons["Exchange the images"])
    user.settle()
    assert [document.get(f"cameras.{number}.images") for number in (0, 1)] == right
    assert not page.remedies.isVisible()


def test_an_unsaved_run_goes_beside_its_images_and_ends_on_its_warnings(
    open_page, user, tmp_path, monkeypatch
):
    judge, found = summaries.of_particles, (FAULT(text="Half are lost."),)
    monkeypatch.setattr(summaries, "of_particles", lambda *a: replace(judge(*a), findings=found))
    page, scene = open_page("process"), tomogui.synthesize(tmp_path / "run", **SMALL)
    page.document.start(scene.with_settings(dt=0.002, process=QUICK))
    user.settle()
    assert page.folder.path() == tmp_path / "run_processed"
    user.click(page.bar.run_button)
    user.wait(lambda: page.key == "report")
    assert (tmp_path / "run_processed/report.html").is_file()
    assert "Half are lost." in page.verdict.text() and page.verdict.property("notice") == "warning"


def test_a_remedy_is_offered_behind_a_graver_doubt_and_a_new_dt_is_checked(
    open_page, user, tmp_path, monkeypatch
):
    def checking_up(experiment):
        yield from ()
        late = FAULT(text="The clock is off.", remedy=Remedy("Take the other dt", {"dt": 0.004}))
        return [FAULT(text="It is dark."), *[late] * (experiment.settings.dt is None)], None

    monkeypatch.setattr("tomogui.workflows.process.checkup.checking_up", checking_up)
    page = open_page("process", tomogui.synthesize(tmp_path, **SMALL))
    Checkup(page.document)
    user.settle()
    assert page.doubts.notice.text() == "It is dark.\nThe clock is off."
    user.click(page.doubts.remedies.buttons["Take the other dt"])
    user.settle()
    assert page.dt.value() == 0.004 and page.doubts.notice.text() == "It is dark."
