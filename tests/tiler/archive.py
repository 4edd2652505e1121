"""A web server on loopback for a folder, which misbehaves on request. It is a WMS too, and enough of an S3.

It runs in its own process, as GDAL may hold the interpreter while it waits for an answer.
"""

import json
import sys
import threading
import time
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit

KEY = "very-secret-key"


@dataclass
class Archive:
    """The tests' side. Each test has its own folder under the server's."""

    folder: Path
    url: str

    def misbehave(self, **replies):
        """The next requests whose path holds a name get its replies in turn: a status, a status with its
        Retry-After, "stall", "cut", "hang" in the middle of the answer, or "trickle".
        """
        (self.folder / "replies.json").write_text(json.dumps(replies))

    def requests(self, part=""):
        log = self.folder / "log"
        entries = [json.loads(line) for line in log.read_text().splitlines()] if log.exists() else []
        return [entry for entry in entries if part in entry["path"]]


class Handler(BaseHTTPRequestHandler):
    lock = threading.Lock()
    fault = None

    def do_GET(self):
        url = urlsplit(self.path)
        name = unquote(url.path).lstrip("/")
        query = {key.lower(): value for key, value in parse_qsl(url.query)}
        fault = self.next_fault(Path(name.partition("/")[0]))
        if fault == "stall":
            return time.sleep(30)
        if isinstance(fault, int):
            return self.reply(fault, headers={"Retry-After": "1"} if fault == 429 else {})
        if isinstance(fault, list):
            return self.reply(fault[0], headers={"Retry-After": fault[1]})
        self.fault = fault
        if "private" in name and KEY not in self.path:
            return self.reply(403)
        if self.command == "POST":
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            name += f"-{body['collections']}-{body['token']}"
        if query.get("request") == "GetMap":
            return self.reply(200, drawn(name, query))
        if "list-type" in query:
            return self.reply(200, b"<ListBucketResult><KeyCount>0</KeyCount></ListBucketResult>")
        if query.get("request") == "GetTile":
            name += "-" + "/".join(query[key] for key in ("time", "tilematrix", "tilecol", "tilerow"))
        path = Path(name + query.get("page", ""))
        if not path.is_file():
            return self.reply(403 if "bucket-of-tiles" in name else 404)
        content = path.read_bytes()
        if "Range" not in self.headers:
            return self.reply(200, content)
        first, last = self.headers["Range"].removeprefix("bytes=").split("-")
        part = content[int(first) : int(last or len(content)) + 1]
        span = f"bytes {first}-{int(first) + len(part) - 1}/{len(content)}"
        return self.reply(206, part, {"Content-Range": span})

    do_HEAD = do_POST = do_GET

    def next_fault(self, folder):
        if not folder.is_dir():
            return None
        with self.lock:
            with (folder / "log").open("a") as log:
                print(json.dumps({"path": self.path, "time": time.time(), **self.headers}), file=log)
            script = folder / "replies.json"
            replies = json.loads(script.read_text()) if script.exists() else {}
            fault = next((waiting.pop(0) for part, waiting in replies.items() if part in self.path and waiting), None)
            if replies:
                script.write_text(json.dumps(replies))
        return fault

    def reply(self, status, content=b"", headers=None):
        self.send_response(status)
        for name, value in {"Content-Length": len(content), "Accept-Ranges": "bytes", **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content[: len(content) // 2] if self.fault in ("cut", "hang", "trickle") else content)
            for _ in range(150 * (self.fault in ("hang", "trickle"))):
                time.sleep(0.2)
                self.wfile.write(b" " * (self.fault == "trickle"))


def drawn(name, query):
    """A WMS's picture of the GeoTIFF that the layer names."""
    from rasterio.transform import from_bounds

    box = [float(number) for number in query["bbox"].split(",")]
    if query.get("crs") == "EPSG:4326":
        box = [box[1], box[0], box[3], box[2]]
    width = int(query["width"])
    height = int(query["height"])
    layer = Path(name).with_name(query["layers"] + ".tif")
    if "local" in name and query["srs"] == "EPSG:3857":
        return b"<ServiceExceptionReport><ServiceException>InvalidSRS</ServiceException></ServiceExceptionReport>"
    if not layer.exists():
        return b"<ServiceExceptionReport><ServiceException>No such layer</ServiceException></ServiceExceptionReport>"
    return picture(layer, query.get("crs") or query["srs"], from_bounds(*box, width, height), (height, width))


def picture(path, crs, transform, shape, kind="PNG"):
    """Part of an RGB GeoTIFF as a service sends it: transparent or black where the file does not reach."""
    import io

    import numpy as np
    import rasterio
    from PIL import Image
    from rasterio.warp import Resampling, reproject

    pixels = np.zeros((4, *shape), np.uint8)
    with rasterio.open(path) as file:
        bands = rasterio.band(file, (1, 2, 3))
        reproject(bands, pixels[:3], dst_transform=transform, dst_crs=crs, resampling=Resampling.cubic)
    pixels[3] = 255 * pixels[:3].any(axis=0)
    content = io.BytesIO()
    Image.fromarray(pixels.transpose(1, 2, 0)).convert("RGBA" if kind == "PNG" else "RGB").save(
        content, kind, quality=95
    )
    return content.getvalue()


if __name__ == "__main__":
    ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
