//! A small HTTP server for playing a registry or a daemon that misbehaves.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::sync::{Arc, Mutex};

#[derive(Clone, Debug)]
pub struct Request {
    pub path: String,
    pub headers: BTreeMap<String, String>,
    pub body: String,
}

impl Request {
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", String::as_str)
    }
}

pub fn reply(status: u16, headers: &str, body: &[u8]) -> Vec<u8> {
    let head = format!("HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-length: {}\r\n{headers}\r\n", body.len());
    [head.as_bytes(), body].concat()
}

/// Answers one request. A TLS handshake gets what a plain server would say.
pub fn answer(stream: impl Read + Write, handler: impl FnOnce(Request) -> Vec<u8>) {
    let mut stream = BufReader::new(stream);
    let response = if stream.fill_buf().unwrap().first().is_some_and(u8::is_ascii_uppercase) {
        let lines: Vec<_> = stream.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
        let headers: BTreeMap<_, String> = lines
            .iter()
            .filter_map(|line| line.split_once(": "))
            .map(|(name, value)| (name.to_lowercase(), value.into()))
            .collect();
        let mut body = String::new();
        let length: u64 = headers.get("content-length").map_or(0, |length| length.parse().unwrap());
        stream.by_ref().take(length).read_to_string(&mut body).unwrap();
        handler(Request { path: lines[0].split(' ').nth(1).unwrap().into(), headers, body })
    } else {
        reply(400, "", b"")
    };
    let _ = stream.get_mut().write_all(&response);
}

pub struct Server {
    pub host: String,
    pub requests: Arc<Mutex<Vec<Request>>>,
}

impl Server {
    /// The handler also learns how often the same path was asked for before.
    pub fn start(handler: impl Fn(&Request, usize) -> Vec<u8> + Send + Sync + 'static) -> Self {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let handler = Arc::new(handler);
        let server = Self { host: listener.local_addr().unwrap().to_string(), requests: Arc::default() };
        let requests = server.requests.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let requests = requests.clone();
                let handler = handler.clone();
                let handle = move |request: Request| {
                    let earlier = requests.lock().unwrap().iter().filter(|seen| seen.path == request.path).count();
                    requests.lock().unwrap().push(request.clone());
                    handler(&request, earlier)
                };
                std::thread::spawn(move || answer(stream, handle));
            }
        });
        server
    }

    pub fn seen(&self, part: &str) -> Vec<Request> {
        self.requests.lock().unwrap().iter().filter(|request| request.path.contains(part)).cloned().collect()
    }
}
