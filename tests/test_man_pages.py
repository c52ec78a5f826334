from generate import FOLDER, pages


def test_the_man_pages_are_current():
    stored = {path.name: path.read_text() for path in FOLDER.glob("*.1")}
    assert stored == pages(), "run: make man"
