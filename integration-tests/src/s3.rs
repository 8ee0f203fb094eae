use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use aws_lc_rs::{digest, hmac};

use crate::Processes;

/// An S3 client that signs whatever it is told to, so that a test can send what no SDK would.
#[derive(Clone)]
pub struct S3 {
    address: String,
    /// The access key.
    pub key: (String, String),
    headers: Vec<(String, String)>,
    /// Header lines that are added after signing.
    pub unsigned: String,
    /// Whether to close the connection as soon as the body is sent.
    pub hang_up: bool,
}

/// A reply.
pub struct S3Reply {
    /// Its status, or 0 if there was none.
    pub status: u16,
    /// All of it.
    pub text: String,
}

impl S3Reply {
    /// Expects this status, and this text somewhere.
    #[track_caller]
    pub fn is(self, status: u16, text: &str) -> Self {
        assert!(self.status == status && self.text.contains(text), "{:.2000}", self.text);
        self
    }

    /// The text of the first XML element of this name.
    pub fn element(&self, name: &str) -> &str {
        self.text.split_once(&format!("<{name}>")).unwrap().1.split('<').next().unwrap()
    }

    /// What follows the headers.
    pub fn body(&self) -> &str {
        self.text.split_once("\r\n\r\n").unwrap().1
    }
}

fn sha256(data: &[u8]) -> String {
    hex::encode(digest::digest(&digest::SHA256, data))
}

impl S3 {
    /// With the key that `init` made.
    pub fn new(cluster: &Processes) -> Self {
        let env = cluster.s3_env();
        Self {
            address: env["AWS_ENDPOINT_URL"].replace("http://", ""),
            key: (env["AWS_ACCESS_KEY_ID"].clone(), env["AWS_SECRET_ACCESS_KEY"].clone()),
            headers: Vec::new(),
            unsigned: String::new(),
            hang_up: false,
        }
    }

    /// The same, with one more signed header, which takes the place of a usual one.
    #[must_use]
    pub fn with(&self, name: &str, value: impl ToString) -> Self {
        let mut more = self.clone();
        more.headers.push((name.into(), value.to_string()));
        more
    }

    /// `request` is a method and a target, whose query must be in order and have every `=`.
    pub fn send(&self, request: &str, body: impl AsRef<[u8]>) -> S3Reply {
        let body = body.as_ref();
        let now = time::OffsetDateTime::now_utc();
        let day = now.date().to_string().replace('-', "");
        let date = format!("{day}T{:02}{:02}{:02}Z", now.hour(), now.minute(), now.second());
        let usual = [
            ("host", self.address.clone()),
            ("content-length", body.len().to_string()),
            ("x-amz-content-sha256", sha256(body)),
            ("x-amz-date", date.clone()),
        ];
        let mut headers = std::collections::BTreeMap::from(usual);
        headers.extend(self.headers.iter().map(|(name, value)| (&**name, value.clone())));
        let lines: String =
            headers.iter().map(|(name, value)| format!("{name}:{value}\n")).collect();
        let names = Vec::from_iter(headers.keys().copied()).join(";");
        let (method, target) = request.split_once(' ').unwrap();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let canonical =
            [method, path, query, &lines, &names, &headers["x-amz-content-sha256"]].join("\n");
        let scope = format!("{day}/staircase/s3/aws4_request");
        let signed = ["AWS4-HMAC-SHA256", &date, &scope, &sha256(canonical.as_bytes())].join("\n");
        let mac = |key: Vec<u8>, text: &str| {
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), text.as_bytes()).as_ref().to_vec()
        };
        let signature =
            scope.split('/').chain([&*signed]).fold(format!("AWS4{}", self.key.1).into(), mac);
        let head = format!(
            "{request} HTTP/1.1\n{lines}{}connection: close\nauthorization: AWS4-HMAC-SHA256 \
             Credential={}/{scope}, SignedHeaders={names}, Signature={}\n\n",
            self.unsigned,
            self.key.0,
            hex::encode(signature)
        );
        self.raw(&[head.replace('\n', "\r\n").as_bytes(), body].concat())
    }

    /// Sends these very bytes.
    pub fn raw(&self, bytes: &[u8]) -> S3Reply {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        let mut reply = Vec::new();
        // A refusal can come before all of the request is sent.
        let _ = stream.write_all(bytes);
        if self.hang_up {
            stream.shutdown(Shutdown::Write).unwrap();
        }
        let _ = stream.read_to_end(&mut reply);
        let text = String::from_utf8_lossy(&reply).into_owned();
        S3Reply { status: text.split(' ').nth(1).map_or(0, |code| code.parse().unwrap()), text }
    }
}
