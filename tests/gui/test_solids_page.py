import numpy as np
import pytest
import trimesh
from PySide6.QtCore import QPoint

import tomogui
from tests.tracking.samples import write_parabolas


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    return tomogui.synthesize(tmp_path_factory.mktemp("scene"), size=(48, 48, 32))


def click(user, view, *place):
    user.click(view.view.viewport(), view.position_of(*place).toPoint())


def test_a_wall_by_three_clicks_and_the_axes_aligned_to_it(
    scene, open_page, user, answers, tmp_path
):
    page = open_page("solids", scene)
    document, views = page.document, page.views
    user.click(page.add_wall)
    mark = np.array([0.2, 0.8, -0.48])
    for camera in (0, 2):
        click(user, views.images[camera], *scene.cameras[camera].project(mark))
    views.setCurrentIndex(1)
    user.settle()
    for x in (-1, 1):
        click(user, views.slices[1], x, -0.5 + 0.1 * x)
    user.settle()
    (wall,) = document.require().solids
    assert wall.normal == pytest.approx([-0.1, 0, 0.995], abs=0.04)
    assert wall.height(mark) == pytest.approx(0, abs=0.03)
    assert np.isnan(views.slices[1].value_at(0, -0.7)) and views.slices[1].value_at(0, 0) == 4

    write_parabolas(tmp_path / "frames")
    document.set_note("batch", "5 frames", folder=tmp_path / "frames")
    answers.append(tmp_path / "aligned")
    user.click(page.align)
    user.settle()
    assert document.require().solids[0].normal == pytest.approx([0, 0, 1])
    assert document.results_folder == tmp_path / "aligned" / "frames" and not document.changed_part(
        "batch"
    )
    document.undo_stack.undo()
    user.settle()
    assert document.require().solids[0].normal == pytest.approx(wall.normal)


def test_a_mesh_away_from_the_box_is_named_placed_and_removed(
    scene, open_page, user, answers, tmp_path, window
):
    trimesh.creation.box([1, 1, 0.5]).apply_translation([50, 0, 0]).export(tmp_path / "b.stl")
    page = open_page("solids", scene)
    answers.append(tmp_path / "b.stl")
    user.click(page.add_body)
    user.settle()
    assert "away from the box" in page.document.missing() and not page.views.isVisible()
    user.click(page.centre)
    user.settle()
    assert page.document.get("solids.0.move") == [-50, 0, 0] and page.views.isVisible()
    user.click(page.body.editor("slip"), QPoint(8, 8))
    user.settle()
    assert page.document.require().solids[0].slip
    user.click(page.remove)
    user.settle()
    assert not page.document.require().solids
