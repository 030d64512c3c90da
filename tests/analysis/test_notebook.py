"""A Diagram and a Plan in a notebook."""

from xml.etree import ElementTree

import dpblocks as dp

from support.cases.small_diagrams import scalar_loop


def cells(subject):
    page = ElementTree.fromstring(subject._repr_html_())
    return page, [cell.text for cell in page.iter("td")]


def test_each_is_a_picture_and_a_table():
    for subject, wanted in ((scalar_loop(), "KalmanFilter"), (dp.plan(scalar_loop()), "23.01946")):
        page, texts = cells(subject)
        assert page.find("{*}svg") is not None and wanted in texts


def test_names_stay_text_and_an_unfinished_diagram_says_what_it_lacks():
    name = "<b>$x$&"
    named = scalar_loop().add(**{name: dp.Gain(K=1)}).rewire(f"lqr -> {name} -> out")
    page, texts = cells(named)
    assert name in texts and not [one for one in page.iter() if one.tag.rpartition("}")[2] == "b"]
    page, texts = cells(dp.Diagram({"gain": dp.Gain(K=1)}))
    assert "nothing is wired" in page.find("pre").text and texts == ["gain", "Gain"]
