"""A model behind HTTP. It needs the extra ``serve``. Nothing here logs a text, and no error repeats one."""

import logging
import re
import threading
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import anyio
import pyarrow as pa
from fastapi import FastAPI, HTTPException, Request
from fastapi.responses import JSONResponse
from pydantic import BaseModel, ConfigDict, Field, ValidationError
from starlette.requests import ClientDisconnect

from pipeline.errors import NOTICE, InputError
from pipeline.model.store import load_model
from pipeline.reading.memory import memory_part
from pipeline.runtime.clock import STATUS
from pipeline.runtime.run import warn_of_sample
from pipeline.stage5_predict import BatchPredictor, PredictOptions
from pipeline.tree.taxonomy import joined

log = logging.getLogger(__name__)

MAX_BYTES = 5_000_000
MAX_TEXTS = 1_000
MAX_SECONDS = 30  # for a body to arrive
_MAX_INLINE_BYTES = 2_000  # for less, handing the work to a thread costs about as much as doing it
_REFUSALS: dict[int | str, dict[str, Any]] = {
    400: {"description": "The body is not JSON."},
    408: {"description": f"The body took over {MAX_SECONDS} seconds to arrive."},
    413: {"description": f"The body has over {MAX_BYTES:,} bytes, or over {MAX_TEXTS:,} texts."},
    422: {"description": "A field is missing, unknown, or has a wrong type or value."},
}


class Served:
    """A folder's latest sound model. A request reads ``present`` once, and so has one model from start to end."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._seen = self._files()
        self.present = self._load()

    def refresh(self) -> None:
        """Take up the folder's model if any file has changed, so that one whose copy was unfinished is tried again."""
        before, self._seen, serving = self._seen, self._files(), self.present.model_id
        if self._seen != before:
            try:
                self.present = self._load()
            except Exception as error:  # whatever is wrong with the new model, the old one can go on
                log.log(NOTICE, "%s. The model %s goes on serving", error, serving)
        if self.present.model_id != serving:
            log.log(STATUS, "now serving the model %s", self.present.model_id)

    def watch(self, stop: threading.Event) -> None:
        """Look for a new model twice a second."""
        while not stop.wait(0.5):
            self.refresh()

    def _load(self) -> BatchPredictor:
        """Make the model ready to answer. It is held in memory, as its files may be overwritten at any time."""
        model, model_id = load_model(self._folder, in_memory=True)
        predictor = BatchPredictor(model, model_id, PredictOptions(), model.provenance.reading.get("path_separator"))
        predicted(predictor, [" ".join(model.taxonomy.leaf_paths[0])], None)  # loads the kernels
        if model.blend is not None:  # it would otherwise start, or fail to, at the first doubtful text
            model.blend.encoder.encode(["start"])
        warn_of_sample(model.provenance.sample)
        model.warn_if_cold()
        return predictor

    def _files(self) -> set[tuple[str, int, int]]:
        with suppress(OSError):
            return {(file.name, (stat := file.stat()).st_ctime_ns, stat.st_size) for file in self._folder.iterdir()}
        return set()


def predicted(predictor: BatchPredictor, texts: list[str], within: list[str | None] | None) -> list[dict[str, Any]]:
    """Return the rows that ``predict`` would write."""
    rows = []
    for batch in memory_part(texts).batches():
        limits = pa.array(within, pa.string()).take(batch.rows - 1) if within else None
        rows += predictor(replace(batch, source="request", within=limits)).to_pylist()
    return rows


class Query(BaseModel):
    """Some texts, with the options of ``hierle predict``."""

    # Unknown fields are refused afterwards, as pydantic takes seconds to list very many.
    model_config = ConfigDict(strict=True, extra="allow", allow_inf_nan=False)

    texts: list[str] = Field(max_length=MAX_TEXTS, fail_fast=True)
    within: Annotated[list[Annotated[str, Field(max_length=5000)] | None], Field(fail_fast=True)] | None = Field(
        None, description="For each text, a category that it is known to lie in, or null."
    )
    top_k: int = Field(PredictOptions.top_k, ge=1, le=100)
    min_confidence: float = Field(PredictOptions.min_confidence, ge=0, le=1)
    reject_rate: float | None = Field(None, ge=0, lt=1)


class Answer(BaseModel):
    """One prediction for each text, in order, with the columns of the Parquet output."""

    model_id: str
    predictions: list[dict[str, Any]]


def create_app(served: Served, workers: int) -> FastAPI:
    """Describe the service. FastAPI's pages of documentation are left out, as they load scripts from another host."""
    app = FastAPI(title="hierle", version="1", docs_url=None, redoc_url=None)
    limiter = anyio.CapacityLimiter(workers)
    schema = Query.model_json_schema() | {"additionalProperties": False}
    takes = {"required": True, "content": {"application/json": {"schema": schema}}}

    def answer(body: bytes) -> JSONResponse:
        query, present = _query(body), served.present
        options = PredictOptions(top_k=query.top_k, min_confidence=query.min_confidence, reject_rate=query.reject_rate)
        try:
            rows = predicted(replace(present, options=options), query.texts, query.within)
            return JSONResponse({"model_id": present.model_id, "predictions": rows})
        except InputError as error:
            raise HTTPException(422, str(error).replace("--reject-rate", "reject_rate")) from None
        except Exception as error:  # its message could hold a text
            log.error("a request failed with an unexpected %s", type(error).__name__)
            raise HTTPException(500, f"unexpected {type(error).__name__}") from None

    @app.post("/predict", response_model=Answer, responses=_REFUSALS, openapi_extra={"requestBody": takes})
    async def predict(request: Request) -> JSONResponse:
        """Put each text in its category."""
        body = await _body(request)
        if len(body) <= _MAX_INLINE_BYTES:
            return answer(body)
        return await anyio.to_thread.run_sync(answer, body, limiter=limiter)

    @app.get("/health")
    async def health() -> dict[str, str]:
        """Give the id of the model that is answering."""
        return {"status": "ok", "model_id": served.present.model_id}

    @app.get("/categories")
    def categories() -> JSONResponse:
        """List the categories at every level. Those that are not `learnt` are declared, and never predicted."""
        present, listed = served.present, []
        tree = present.model.taxonomy
        for path in sorted(filter(None, tree.node_numbers | (present.model.declared or tree).node_numbers)):
            named = {"path": path, "label": joined(path), "code": tree.codes.get(path)}
            parents = tree.other_parents.get(path, [])
            listed.append(named | {"other_parents": parents, "learnt": path in tree.branch_numbers})
        return JSONResponse({"model_id": present.model_id, "categories": listed})

    return app


async def _body(request: Request) -> bytes:
    """Read no more than the limit, which FastAPI's own reading of a body would."""
    too_large = HTTPException(413, f"the body is over the limit of {MAX_BYTES:,} bytes: send fewer or shorter texts")
    if int(request.headers.get("content-length", 0)) > MAX_BYTES:
        raise too_large
    body = bytearray()
    try:
        with anyio.fail_after(MAX_SECONDS):
            async for piece in request.stream():
                body += piece
                if len(body) > MAX_BYTES:
                    raise too_large
    except (TimeoutError, ClientDisconnect):
        raise HTTPException(408, f"the body did not arrive within {MAX_SECONDS} seconds") from None
    return bytes(body).removeprefix(b"\xef\xbb\xbf")


def _query(body: bytes) -> Query:
    try:
        query = Query.model_validate_json(body)
    except ValidationError as error:
        fault = error.errors(include_input=False)[0]
        status = {"json_invalid": 400, "too_long": 413}.get(fault["type"], 422)
        place = re.sub(r"\.(\d+)", r"[\1]", ".".join(map(str, fault["loc"])))[:80]
        raise HTTPException(status, f"{place or 'the body'}: {fault['msg']}") from None
    if query.model_extra:
        unknown = next(iter(query.model_extra))[:80]
        raise HTTPException(422, f"{unknown}: no such field; there are {', '.join(Query.model_fields)}")
    if query.within is not None and len(query.within) != len(query.texts):
        raise HTTPException(422, "within: give one category, or null, for each text")
    return query
