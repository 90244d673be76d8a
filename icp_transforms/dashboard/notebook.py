"""The report page as an object that a notebook shows."""

import os
from collections.abc import Iterable
from html import escape

from icp_transforms.core.monitor.shape import ChangePoint, Report
from icp_transforms.dashboard.page import page_of
from icp_transforms.dashboard.store import Origin
from icp_transforms.dashboard.tracker import HealthTracker
from icp_transforms.io import storage
from icp_transforms.options.dashboard import PageOptions


class Page:
    """Shows itself when it ends a notebook's cell. It loads nothing from the network."""

    def __init__(self, records: Iterable[Report | ChangePoint], options: PageOptions) -> None:
        tracker = HealthTracker()
        try:
            tracker.add(records, Origin(file=0, modified=0))
            self._html = b"".join(page_of(tracker, tracker.status(), options))
        finally:
            tracker.close()
        self._title = options.title

    def __repr__(self) -> str:
        return f"<Page {self._title!r}: show it in a notebook, or .save(path)>"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes it as one HTML file."""
        storage.write_atomically(path, self._html)

    def _repr_html_(self) -> str:
        """In a sandboxed frame, so that its scripts and styles meet none of the notebook's."""
        source = self._html.decode().replace("&", "&amp;").replace('"', "&quot;")
        return (
            f'<iframe title="{escape(self._title)}" sandbox="allow-scripts" srcdoc="{source}" '
            'style="width: 100%; height: 900px; border: 0; resize: vertical"></iframe>'
        )
