"""Stage 5: a model and batches of documents go in, and Parquet comes out."""

from pipeline.stage5_predict.decision import PredictOptions
from pipeline.stage5_predict.parquet import check_output_file
from pipeline.stage5_predict.predictor import BatchPredictor, PredictionStatistics

__all__ = ["BatchPredictor", "PredictOptions", "PredictionStatistics", "check_output_file"]
