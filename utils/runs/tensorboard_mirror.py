"""An optional mirror of the logs for TensorBoard, which needs neither TensorFlow nor PyTorch."""

import time
from pathlib import Path

from tensorboardX.event_file_writer import EventsWriter
from tensorboardX.proto.event_pb2 import Event
from tensorboardX.proto.summary_pb2 import Summary

from utils.storage.csv_logs import LogRow, read_rows


class TensorBoardMirror:
    """Writes a run's log rows as TensorBoard events.

    The events are rebuilt from the CSV files whenever the run starts, so a resume neither repeats a step nor loses one.
    """

    def __init__(self, run: Path, pretrain_steps: int) -> None:
        folder = run / "tensorboard"
        folder.mkdir(exist_ok=True)
        for old_file in folder.glob("events.out.tfevents.*"):
            old_file.unlink()
        self._writer = EventsWriter(str(folder / "events"))
        self._pretrain_steps = pretrain_steps
        for section in ("train", "eval"):
            for row in read_rows(run / f"{section}.csv"):
                self.log(section, row)

    def log(self, section: str, row: LogRow) -> None:
        """Write the numbers of one row. `section` is "train" or "eval"."""
        step = int(row["step"])
        if section == "train" and row["phase"] == "pretrain":
            # Pre-training has negative steps, so it gets a section of its own that counts from 0.
            section = "pretrain"
            step += self._pretrain_steps
        values = []
        for name, value in row.items():
            if name not in ("step", "phase") and value != "":
                values.append(Summary.Value(tag=f"{section}/{name}", simple_value=float(value)))
        self._writer.write_event(Event(wall_time=time.time(), step=step, summary=Summary(value=values)))
        self._writer.flush()

    def close(self) -> None:
        self._writer.close()
