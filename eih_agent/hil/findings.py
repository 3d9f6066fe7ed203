"""The outcome of a check or a run: one finding for each rule, and its JUnit form."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal
from xml.etree import ElementTree

Result = Literal["pass", "fail", "skip"]


@dataclass(frozen=True)
class Finding:
    rule: str
    result: Result
    detail: str  # may quote a unit, so it is outside text


def junit(suite: str, findings: Sequence[Finding]) -> bytes:
    results = [finding.result for finding in findings]
    root = ElementTree.Element("testsuites")
    cases = ElementTree.SubElement(
        root,
        "testsuite",
        name=suite,
        tests=str(len(results)),
        failures=str(results.count("fail")),
        errors="0",
        skipped=str(results.count("skip")),
    )
    for finding in findings:
        case = ElementTree.SubElement(cases, "testcase", classname=suite, name=finding.rule)
        # XML cannot hold most control characters, even as entities.
        text = "".join(
            c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in finding.detail
        )
        if finding.result == "pass":
            ElementTree.SubElement(case, "system-out").text = text
        else:
            tag = "failure" if finding.result == "fail" else "skipped"
            # Some readers show only the attribute, and others only the content.
            ElementTree.SubElement(case, tag, message=text).text = text
    ElementTree.indent(root)
    document: bytes = ElementTree.tostring(root, "utf-8", xml_declaration=True)
    return document + b"\n"
