"""Stage 5: a model and batches of documents go in, and Parquet comes out."""

from pipeline.stage5_predict.decision import back_off, chosen_paths, decide
from pipeline.stage5_predict.drift import monitor
from pipeline.stage5_predict.file import predict_file, prediction_writer
from pipeline.stage5_predict.footer import read_footer
from pipeline.stage5_predict.options import PredictOptions
from pipeline.stage5_predict.parquet import check_output_file
from pipeline.stage5_predict.schema import SCHEMA, columns_for
from pipeline.stage5_predict.statistics import PredictionStatistics
from pipeline.stage5_predict.table import answer_batch

__all__ = [
    "SCHEMA",
    "PredictOptions",
    "PredictionStatistics",
    "answer_batch",
    "back_off",
    "check_output_file",
    "chosen_paths",
    "columns_for",
    "decide",
    "monitor",
    "predict_file",
    "prediction_writer",
    "read_footer",
]
