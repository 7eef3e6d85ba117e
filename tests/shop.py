"""A tiny corpus and its model, for the tests of storing and writing."""

import csv
import random
from functools import cache

from pipeline.inbox.run import predict_folder
from pipeline.model.store import model_id
from pipeline.reading.memory import memory_part
from pipeline.reading.options import ReadOptions
from pipeline.runtime.parallel import Runner
from pipeline.runtime.run import Run
from pipeline.settings import Settings
from pipeline.stage5_predict import BatchPredictor, PredictOptions
from pipeline.stage5_predict.file import predict_file
from pipeline.stages import five_stages

WORDS = {
    ("Food",): "hamper basket pantry grocery",
    ("Food", "Fruit"): "apple pear plum grocery",
    ("Food", "Nuts"): "almond cashew walnut grocery",
    ("Gifts",): "ribbon card candle basket",
    ("Toys", "Kites"): "kite string wind play",
    ("Toys", "拼图"): "puzzle jigsaw piece play",
}


def documents(n, seed=0):
    """Return texts and their paths. A stray word in each keeps the model from being sure of everything."""
    chance = random.Random(seed)
    paths = chance.choices(list(WORDS), k=n)
    every = " ".join(WORDS.values()).split()
    return [" ".join([*chance.choices(WORDS[path].split(), k=2), chance.choice(every)]) for path in paths], paths


@cache
def trained(recipe="fast", seed=0):
    return five_stages([memory_part(*documents(120, seed))], Settings(recipe=recipe), Run(Runner(1))).model


def write_csv(path, n=3, **columns):
    """Write n rows whose ids are the file's stem and a number."""
    columns = {"id": [f"{path.stem}{row}" for row in range(n)], "text": documents(n)[0], **columns}
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])
    return path


class Watching(Runner):
    """Tells ``told`` the number of rows in each batch or small file, once they have been written."""

    def __init__(self, told, workers=2):
        super().__init__(workers)
        self.told = told

    def map(self, work, parts, combine=None):
        for result in super().map(work, parts, combine):
            yield result
            if not isinstance(result, Exception):
                self.told(len(result[0] if isinstance(result, tuple) else result.observed))


def predict(inputs, output, model=None, keep=(), runner=None, options=None, reading=None, **more):
    model, reading = model or trained(), ReadOptions(keep_columns=tuple(keep), **reading or {})
    predictor = BatchPredictor.of(model, model_id(model), options or PredictOptions(), reading)
    write = predict_file if output.suffix == ".parquet" else predict_folder
    return write(
        predictor, inputs if isinstance(inputs, list) else [inputs], output, reading, runner or Runner(2), **more
    )


def names(folder):
    return sorted(path.name for path in folder.iterdir())
