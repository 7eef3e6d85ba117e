"""Stage 5: a model and batches of documents go in, and Parquet comes out."""

from pipeline.stage5_predict.decision import PredictOptions, chosen_paths
from pipeline.stage5_predict.file import predict_file, prediction_writer
from pipeline.stage5_predict.footer import check_output_file, read_footer
from pipeline.stage5_predict.predictor import BatchPredictor
from pipeline.stage5_predict.schema import SCHEMA, columns_for
from pipeline.stage5_predict.statistics import PredictionStatistics, monitor

__all__ = [
    "SCHEMA",
    "BatchPredictor",
    "PredictOptions",
    "PredictionStatistics",
    "check_output_file",
    "chosen_paths",
    "columns_for",
    "monitor",
    "predict_file",
    "prediction_writer",
    "read_footer",
]
