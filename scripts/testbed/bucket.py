"""moto's S3 on a machine of the test bed, which counts what it sends for each access key.

Usage: bucket.py FOLDER. The files below FOLDER become the bucket `data`. It prints the counts as
JSON when it is ready, and again for each line on its input.
"""

import json
import logging
import re
import sys
import threading
from collections import Counter
from pathlib import Path
from typing import Any

PORT = 9000


def main(folder: Path) -> None:
    import boto3
    from moto.server import create_backend_app
    from werkzeug.serving import make_server

    app, lock = create_backend_app("s3"), threading.Lock()
    sent: Counter[str] = Counter()

    def counting(environ: dict[str, Any], start: Any) -> list[bytes]:
        signer = re.search(r"Credential=([^/]+)", environ.get("HTTP_AUTHORIZATION", ""))
        # moto copies a whole object to serve any range of it, so it gets one request at a time.
        with lock:
            body = b"".join(app(environ, start))
            sent[signer[1] if signer else ""] += len(body)
        return [body]

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("0.0.0.0", PORT, counting, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    client = boto3.client("s3", endpoint_url=f"http://127.0.0.1:{PORT}")
    client.create_bucket(Bucket="data")
    for path in filter(Path.is_file, folder.rglob("*")):
        client.put_object(Bucket="data", Key=str(path.relative_to(folder)), Body=path.read_bytes())
    print(json.dumps(sent), flush=True)
    for _ in sys.stdin:
        with lock:
            print(json.dumps(sent), flush=True)
            sent.clear()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
