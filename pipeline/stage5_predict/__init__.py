"""Stage 5: a model and batches of documents go in, and Parquet comes out, as one file or as a folder of them."""

from pipeline.runtime.digest import file_digest
from pipeline.stage5_predict.decision import decide
from pipeline.stage5_predict.drift import monitor
from pipeline.stage5_predict.file import predict_file
from pipeline.stage5_predict.folder import predict_folder
from pipeline.stage5_predict.footer import footer_for, read_footer
from pipeline.stage5_predict.parquet import check_output_file, prediction_writer
from pipeline.stage5_predict.schema import SCHEMA, PredictOptions, output_schema
from pipeline.stage5_predict.statistics import PredictionStatistics
from pipeline.stage5_predict.table import answer_batch

__all__ = [
    "SCHEMA",
    "PredictOptions",
    "PredictionStatistics",
    "answer_batch",
    "check_output_file",
    "decide",
    "file_digest",
    "footer_for",
    "monitor",
    "output_schema",
    "predict_file",
    "predict_folder",
    "prediction_writer",
    "read_footer",
]
