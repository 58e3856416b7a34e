"""An optional mirror of the logs for TensorBoard, which needs neither TensorFlow nor PyTorch."""

import time
from pathlib import Path

from tensorboardX.event_file_writer import EventsWriter
from tensorboardX.proto.event_pb2 import Event
from tensorboardX.proto.summary_pb2 import Summary

from utils.storage.csv_logs import LogRow, read_rows


class TensorBoardMirror:
    """Each start writes it anew from the CSV files, so a resume neither repeats a step nor loses one."""

    def __init__(self, run: Path, pretrain_steps: int) -> None:
        (folder := run / "tensorboard").mkdir(exist_ok=True)
        for earlier in folder.glob("events.out.tfevents.*"):
            earlier.unlink()
        self._writer, self._pretrain_steps = EventsWriter(str(folder / "events")), pretrain_steps
        for section in ("train", "eval"):
            for row in read_rows(run / f"{section}.csv"):
                self.log(section, row)

    def log(self, section: str, row: LogRow) -> None:
        step = int(row["step"])
        if section == "train" and row["phase"] == "pretrain":  # which counts up to step 0
            section, step = "pretrain", step + self._pretrain_steps
        numbers = {name: float(x) for name, x in row.items() if name not in ("step", "phase") and x != ""}
        values = [Summary.Value(tag=f"{section}/{name}", simple_value=x) for name, x in numbers.items()]
        self._writer.write_event(Event(wall_time=time.time(), step=step, summary=Summary(value=values)))
        self._writer.flush()

    def close(self) -> None:
        self._writer.close()
