"""The S3 API through boto3. s3_clients.rs runs this against a gateway, with s3.env set."""

import base64
import datetime
import hashlib
import os
import ssl
import unittest
import urllib.error
import urllib.request
import uuid
import zlib

import boto3
from botocore.config import Config
from botocore.exceptions import ClientError

s3 = boto3.client("s3", config=Config(retries={"total_max_attempts": 1}))


def etag(data):
    return f'"{hashlib.md5(data).hexdigest()}"'


def crc32(data):
    return zlib.crc32(data).to_bytes(4, "big")


class Calls(unittest.TestCase):
    def setUp(self):
        self.bucket = {"Bucket": str(uuid.uuid4())}
        self.object = {**self.bucket, "Key": "key"}
        s3.create_bucket(**self.bucket)

    def fails(self, code, call, **args):
        with self.assertRaises(ClientError) as caught:
            call(**args)
        self.assertIn(caught.exception.response["Error"]["Code"], code.split("|"))

    def get(self, **args):
        return s3.get_object(**{**self.object, **args})["Body"].read()

    def test_buckets(self):
        s3.head_bucket(**self.bucket)
        self.assertEqual(s3.get_bucket_location(**self.bucket)["LocationConstraint"], "staircase")
        self.fails("BucketAlreadyOwnedByYou", s3.create_bucket, **self.bucket)
        pages = s3.get_paginator("list_buckets").paginate(PaginationConfig={"PageSize": 1})
        names = [bucket["Name"] for page in pages for bucket in page["Buckets"]]
        self.assertEqual(names, sorted({*names, self.bucket["Bucket"], "from-the-command"}))
        s3.put_object(**self.object)
        self.fails("BucketNotEmpty", s3.delete_bucket, **self.bucket)
        self.fails("NotImplemented", s3.get_bucket_policy, **self.bucket)
        for _ in range(2):
            s3.delete_object(**self.object)
        self.fails("NoSuchKey", self.get)
        s3.delete_bucket(**self.bucket)
        self.fails("404", s3.head_bucket, **self.bucket)
        self.fails("NoSuchBucket", self.get)
        self.fails("NoSuchBucket", s3.put_object, **self.object)

    def test_what_the_command_stored(self):
        self.assertEqual(self.get(Bucket="from-the-command"), b"by another way")
        (listed,) = s3.list_objects_v2(Bucket="from-the-command")["Contents"]
        self.assertRegex(listed["ETag"], '^"[0-9a-f]{32}-1"$')

    def test_headers_ranges_and_conditions(self):
        data = os.urandom(700_000)
        kept = {
            "ContentType": "a/b",
            "Metadata": {"x": "y z"},
            "CacheControl": "no-cache",
            "ContentEncoding": "gzip",
        }
        self.assertEqual(s3.put_object(**self.object, Body=data, **kept)["ETag"], etag(data))
        head = s3.head_object(**self.object)
        self.assertEqual({key: head[key] for key in kept}, kept)
        self.assertEqual((head["ContentLength"], head["ETag"]), (len(data), etag(data)))
        self.assertEqual(
            s3.get_object(**self.object, ResponseContentType="c/d")["ContentType"], "c/d"
        )
        for span, part in [
            ("5-9", data[5:10]),
            ("-3", data[-3:]),
            ("600000-999999", data[600_000:]),
        ]:
            self.assertEqual(self.get(Range=f"bytes={span}"), part)
        self.fails("InvalidRange", self.get, Range="bytes=700000-")
        now = head["LastModified"]
        before = now - datetime.timedelta(seconds=1)
        self.fails("PreconditionFailed", self.get, IfMatch=etag(b""))
        self.fails("PreconditionFailed", self.get, IfUnmodifiedSince=before)
        self.fails("304", self.get, IfNoneMatch=etag(data))
        self.fails("304", self.get, IfModifiedSince=now)
        self.assertEqual(self.get(IfMatch=etag(data), IfUnmodifiedSince=before), data)
        self.assertEqual(self.get(IfNoneMatch=etag(b""), IfModifiedSince=now), data)
        s3.put_object(**self.object)
        self.assertEqual(self.get(), b"")
        self.fails("InvalidRange", self.get, Range="bytes=-1")

    def test_checksums(self):
        for name, digest in [
            ("CRC32", crc32(b"data")),
            ("SHA256", hashlib.sha256(b"data").digest()),
        ]:
            s3.put_object(**self.object, Body=b"data", ChecksumAlgorithm=name)
            head = s3.head_object(**self.object, ChecksumMode="ENABLED")
            self.assertEqual(base64.b64decode(head[f"Checksum{name}"]), digest)
        self.fails("BadDigest", s3.put_object, **self.object, Body=b"new", ChecksumCRC32="AAAAAA==")
        self.assertEqual(self.get(), b"data")

    def test_copies(self):
        s3.put_object(**self.object, Body=b"data", Metadata={"a": "b"})
        copy = {**self.bucket, "Key": "a copy+", "CopySource": self.object}
        self.assertEqual(s3.copy_object(**copy)["CopyObjectResult"]["ETag"], etag(b"data"))
        self.fails("PreconditionFailed", s3.copy_object, **copy, CopySourceIfMatch=etag(b""))
        self.fails("InvalidRequest", s3.copy_object, **self.object, CopySource=self.object)
        s3.copy_object(
            **self.object, CopySource=self.object, MetadataDirective="REPLACE", Metadata={"c": "d"}
        )
        for key, metadata in [("a copy+", {"a": "b"}), ("key", {"c": "d"})]:
            reply = s3.get_object(**self.bucket, Key=key)
            self.assertEqual((reply["Body"].read(), reply["Metadata"]), (b"data", metadata))

    def test_listings(self):
        keys = ["a", "a b+c%41", "a/", "a//b", "a/b/c", "a/d", "a0", "b/\x01\n", "b/ü", "c/../d"]
        for key in keys:
            s3.put_object(**self.bucket, Key=key, Body=key.encode())
        for call in ["list_objects", "list_objects_v2"]:
            for size in [1, 3, 1000]:
                for args, expected in [
                    ({}, keys),
                    ({"Delimiter": "/"}, ["a", "a b+c%41", "a/", "a0", "b/", "c/"]),
                    ({"Delimiter": "/", "Prefix": "a/"}, ["a/", "a//", "a/b/", "a/d"]),
                    (
                        {"Delimiter": "b", "Prefix": "a"},
                        ["a", "a b", "a/", "a//b", "a/b", "a/d", "a0"],
                    ),
                ]:
                    found = []
                    for page in s3.get_paginator(call).paginate(
                        **self.bucket, **args, PaginationConfig={"PageSize": size}
                    ):
                        objects = page.get("Contents", [])
                        found += sorted(
                            [o["Key"] for o in objects]
                            + [p["Prefix"] for p in page.get("CommonPrefixes", [])]
                        )
                        self.assertTrue(all(o["ETag"] == etag(o["Key"].encode()) for o in objects))
                    self.assertEqual(found, expected, (call, size, args))
        self.assertEqual(s3.list_objects_v2(**self.bucket, StartAfter="a0")["KeyCount"], 3)
        doomed = [{"Key": key} for key in [*keys[:7], "missing"]]
        self.assertEqual(
            s3.delete_objects(**self.bucket, Delete={"Objects": doomed})["Deleted"], doomed
        )
        self.assertEqual([o["Key"] for o in s3.list_objects(**self.bucket)["Contents"]], keys[7:])

    def test_multipart(self):
        first = os.urandom(5 << 20)
        s3.put_object(**self.bucket, Key="source", Body=b"0123456789")
        for kind in ["COMPOSITE", "FULL_OBJECT"]:
            begun = s3.create_multipart_upload(
                **self.object, ChecksumAlgorithm="CRC32", ChecksumType=kind
            )
            upload = {**self.object, "UploadId": begun["UploadId"]}
            s3.upload_part(**upload, PartNumber=1, Body=first)
            s3.upload_part_copy(
                **upload,
                PartNumber=2,
                CopySource={**self.bucket, "Key": "source"},
                CopySourceRange="bytes=2-4",
            )
            pages = s3.get_paginator("list_parts").paginate(
                **upload, PaginationConfig={"PageSize": 1}
            )
            parts = [
                {key: part[key] for key in ["PartNumber", "ETag", "ChecksumCRC32"]}
                for page in pages
                for part in page["Parts"]
            ]
            done = {**upload, "MultipartUpload": {"Parts": parts}}
            # On a slow machine the error comes after a 200, which boto3 reports as 500.
            self.fails(
                "BadDigest|500", s3.complete_multipart_upload, **done, ChecksumCRC32="AAAAAA=="
            )
            expected = {
                "COMPOSITE": (crc32(crc32(first) + crc32(b"234")), "-2"),
                "FULL_OBJECT": (crc32(first + b"234"), ""),
            }[kind]
            checksum = s3.complete_multipart_upload(**done)["ChecksumCRC32"]
            self.assertEqual(checksum, base64.b64encode(expected[0]).decode() + expected[1])
            self.assertEqual(self.get(), first + b"234")

    def test_listing_and_aborting_uploads(self):
        begun = [
            (key, s3.create_multipart_upload(**self.bucket, Key=key)["UploadId"])
            for key in ["b", "a/1", "b", "a/2"]
        ]
        pages = s3.get_paginator("list_multipart_uploads").paginate(
            **self.bucket, PaginationConfig={"PageSize": 1}
        )
        self.assertEqual(
            [(u["Key"], u["UploadId"]) for page in pages for u in page["Uploads"]], sorted(begun)
        )
        self.assertEqual(
            s3.list_multipart_uploads(**self.bucket, Delimiter="/")["CommonPrefixes"],
            [{"Prefix": "a/"}],
        )
        self.fails("NoSuchUpload", s3.abort_multipart_upload, **self.object, UploadId=begun[0][1])
        for key, upload in begun:
            s3.abort_multipart_upload(**self.bucket, Key=key, UploadId=upload)
        self.assertNotIn("Uploads", s3.list_multipart_uploads(**self.bucket))

    def test_presigned_urls(self):
        context = ssl.create_default_context(cafile=os.environ.get("AWS_CA_BUNDLE"))
        put, get = (
            s3.generate_presigned_url(call, self.object) for call in ["put_object", "get_object"]
        )
        urllib.request.urlopen(urllib.request.Request(put, b"data", method="PUT"), context=context)
        self.assertEqual(urllib.request.urlopen(get, context=context).read(), b"data")
        for request in [
            urllib.request.Request(get, b"new", method="PUT"),
            urllib.request.Request(
                put, b"", {"x-amz-copy-source": "from-the-command/key"}, method="PUT"
            ),
        ]:
            with self.assertRaisesRegex(urllib.error.HTTPError, "403"):
                urllib.request.urlopen(request, context=context)
        self.assertEqual(self.get(), b"data")


unittest.main()
