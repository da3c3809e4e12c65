from dataclasses import dataclass
from xml.etree import ElementTree

from dualfem.backend.display import Displayed


@dataclass(frozen=True, repr=False)
class Result(Displayed):
    guaranteed: bool

    def __repr__(self):
        return "Error <1%\n  Fixed('<b>R&D</b>') is curved"


def test_a_summary_stays_text():
    card = ElementTree.fromstring(Result(True)._repr_html_().replace("<br>", "\n"))
    assert [child.tag for child in card] == ["strong"]
    assert "".join(card.itertext()) == repr(Result(True))


def test_a_guaranteed_result_looks_different():
    assert Result(True)._repr_html_() != Result(False)._repr_html_()
