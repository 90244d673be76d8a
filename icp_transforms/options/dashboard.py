"""The options of the report page, written to a file or served."""

from typing import Annotated

from pydantic import field_validator

from icp_transforms.options.base import REQUIRED, Options, option
from icp_transforms.options.kinds import Count, OneOrMore, whole_number


class PageOptions(Options):
    """What the page is called, and how much it draws."""

    title: str = option("Coverage report", "the words above the headline", "TEXT")
    max_windows: Count = option(500, "draw each group's newest N windows", "N")
    max_groups: Count = option(
        50, "draw charts for the worst N groups; the table lists all of them", "N"
    )


class _ReportFiles(PageOptions):
    input: OneOrMore = option(
        REQUIRED, "reports from icp monitor or icp run: files, folders or globs", "PATH"
    )


class ReportJob(_ReportFiles):
    """The flags of `icp report`, and the keys of a config's `report`."""

    output: str = option("report.html", "the page", "PATH")
    fail_on_incident: bool = option(False, "exit with 1 while an incident stands")

    @field_validator("output")
    @classmethod
    def _is_html(cls, output: str) -> str:
        if not output.lower().endswith((".html", ".htm")):
            raise ValueError(f"must end in .html, and {output} does not")
        return output


class ServeJob(_ReportFiles):
    """The flags of `icp serve`."""

    host: str = option("127.0.0.1", "the address to listen on; there is no login or TLS", "HOST")
    port: Annotated[int, whole_number(0, 65535)] = option(8642, "0 takes any free port", "PORT")
