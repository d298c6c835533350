"""The names of a model's terms, and what reads new rows of them."""

from collections.abc import Sequence

from hdinfer.inputs.dataset import Dataset
from hdinfer.inputs.new_data import NewRowReader
from hdinfer.storage.absent import NotSavedError
from hdinfer.storage.coding import stored_term, term_record
from hdinfer.storage.readers import StoredReader, reader_record
from hdinfer.storage.values import Record


def dataset_record(dataset: Dataset, terms: Sequence[int] | None, markers: Sequence[int] = ()) -> Record:
    """With `terms`, new rows of those and of the kept ones can be read."""
    return {
        "names": dataset.names,
        "hidden": dataset.hidden,
        "variants": dataset.known_variants,
        "kept": [term_record(coded, with_coding=False) for coded in dataset.kept],
        "reader": None if terms is None else reader_record(dataset.reader, dataset.sample, terms, markers),
    }


class StoredDataset(Dataset):
    """It has no sample."""

    def __init__(self, record: Record) -> None:
        self.names, self.hidden, self.known_variants = record["names"], record["hidden"], record["variants"]
        self.kept, self.clusterings = list(map(stored_term, record["kept"])), []
        self._stored = record["reader"] and StoredReader(record["reader"], self.names)

    @property
    def reader(self) -> NewRowReader:
        if self._stored is None:
            raise NotSavedError("This result was saved with prediction=False, so it cannot read new rows.")
        return self._stored
