"""Uploads that follow an empty one, through the copy of botocore that is inside the AWS CLI."""

import awscli  # noqa: F401  Importing it makes the name `botocore` mean that copy.
import botocore.session
from botocore.config import Config

s3 = botocore.session.get_session().create_client("s3", config=Config(read_timeout=20))
for body in [b"", b"next", b""]:
    assert "ETag" in s3.put_object(Bucket="files", Key="key", Body=body)
try:
    s3.put_object(Bucket="files", Key="key", Body=b"wrong", ContentMD5="A" * 22 + "==")
except s3.exceptions.ClientError as error:
    print(error.response["Error"]["Code"])
