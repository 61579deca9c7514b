//! A client of the API that holds every exchange against the server's own description.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use serde_json::Value;

use super::PATIENCE;

pub const TOKEN: &str = "0123456789abcdef0123";
pub const WITH_TOKEN: &str = "http.token = '0123456789abcdef0123'\n";

pub struct Api {
    pub address: SocketAddr,
    pub token: &'static str,
    pub description: Value,
    /// The operations that have succeeded.
    pub seen: RefCell<BTreeSet<String>>,
}

impl Api {
    pub fn at(address: SocketAddr) -> Self {
        let mut api = Self { address, token: TOKEN, description: Value::Null, seen: RefCell::default() };
        api.description = serde_json::from_str(&api.exchange("GET", "/openapi.json", "").2).unwrap();
        api
    }

    /// The status, the head and the body, unchecked.
    pub fn exchange(&self, method: &str, path: &str, body: &str) -> (u16, String, String) {
        let (mut stream, mut response) = (TcpStream::connect(self.address).unwrap(), String::new());
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let fields = format!("Authorization: Bearer {}\r\nContent-Length: {}", self.token, body.len());
        stream.write_all(format!("{method} /api/v1{path} HTTP/1.0\r\n{fields}\r\n\r\n{body}").as_bytes()).unwrap();
        stream.read_to_string(&mut response).unwrap();
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        (head.split(' ').nth(1).unwrap().parse().unwrap(), head.into(), body.into())
    }

    /// `request` is a method and a path. A null `body` is none.
    #[track_caller]
    pub fn ask(&self, request: &str, body: Value) -> (u16, Value) {
        let (method, target) = request.split_once(' ').unwrap();
        let (status, head, text) =
            self.exchange(method, target, &if body.is_null() { "".into() } else { body.to_string() });
        assert!(head.contains("content-type: application/json") && head.contains("nosniff"), "{head}");
        let (answer, (path, query)): (Value, _) =
            (serde_json::from_str(&text).unwrap(), target.split_once('?').unwrap_or((target, "")));
        let template = path[1..].split_once('/').map_or(path.into(), |(collection, _)| format!("/{collection}/{{id}}"));
        let operation = &self.description["paths"][template][method.to_lowercase()];
        let response = self.resolve(&operation["responses"][status.to_string()]);
        assert!(response.is_object(), "{request} is not described to give {status}: {text}");
        self.check(&answer, &response["content"]["application/json"]["schema"], request);
        if status < 300 {
            self.seen.borrow_mut().insert(operation["operationId"].as_str().unwrap().into());
            (!body.is_null()).then(|| {
                self.check(&body, &operation["requestBody"]["content"]["application/json"]["schema"], request)
            });
            for (name, _) in query.split('&').filter_map(|pair| pair.split_once('=')) {
                assert!(operation["parameters"].as_array().unwrap().iter().any(|it| self.resolve(it)["name"] == name));
            }
        }
        (status, answer)
    }

    #[track_caller]
    pub fn done(&self, request: &str, body: Value) -> Value {
        let (status, answer) = self.ask(request, body);
        assert!(status < 300, "{request}: {status} {answer}");
        answer
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.done(&format!("GET {path}"), Value::Null)
    }

    /// The status and the cause, as one text.
    #[track_caller]
    pub fn refusal(&self, request: &str, body: Value) -> String {
        let (status, answer) = self.ask(request, body);
        format!("{status} {}", answer["error"].as_str().unwrap_or_default())
    }

    /// The lines of a trace that is now on, or nothing if it is refused.
    pub fn trace(&self, query: &str) -> Option<impl Iterator<Item = Value>> {
        let mut stream = TcpStream::connect(self.address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        write!(stream, "GET /api/v1/trace?{query} HTTP/1.0\r\nAuthorization: Bearer {}\r\n\r\n", self.token).unwrap();
        let mut lines = BufReader::new(stream).lines().map(Result::unwrap);
        let head: String = lines.by_ref().take_while(|line| !line.is_empty()).collect();
        let media_type = "application/x-ndjson";
        let schema = &self.description["paths"]["/trace"]["get"]["responses"]["200"]["content"][media_type]["schema"];
        let read = |line: String| serde_json::from_str(&line).unwrap();
        head.contains(media_type).then(|| {
            lines.filter(|line| !line.is_empty()).map(read).inspect(|line| {
                self.check(line, schema, "a line of a trace");
                self.seen.borrow_mut().insert("trace".into());
            })
        })
    }

    /// Each as a method, a path and an ID.
    pub fn operations(&self) -> Vec<(String, String, String)> {
        let paths = self.description["paths"].as_object().unwrap();
        let all = paths.iter().flat_map(|(path, item)| item.as_object().unwrap().iter().map(move |each| (path, each)));
        all.filter_map(|(path, (method, it))| {
            Some((method.to_uppercase(), path.clone(), it.get("operationId")?.as_str()?.into()))
        })
        .collect()
    }

    fn resolve<'a>(&'a self, item: &'a Value) -> &'a Value {
        item["$ref"].as_str().map_or(item, |target| self.description.pointer(&target[1..]).expect(target))
    }

    /// The part of JSON Schema that the description uses. Any other keyword fails, so none is passed over.
    #[track_caller]
    fn check(&self, value: &Value, schema: &Value, place: &str) {
        let schema = self.resolve(schema);
        let listed = |list: &Value| list.as_array().cloned().unwrap_or(vec![list.clone()]);
        for (keyword, rule) in schema.as_object().expect(place) {
            let holds = match (keyword.as_str(), value) {
                ("type", _) => listed(rule).iter().any(|kind| is_of_type(value, kind.as_str().unwrap())),
                ("enum", _) => listed(rule).contains(value),
                ("format", Value::String(text)) => humantime::parse_rfc3339(text).is_ok(),
                ("required", Value::Object(fields)) => {
                    listed(rule).iter().all(|key| fields.contains_key(key.as_str().unwrap()))
                }
                ("items", Value::Array(items)) => {
                    items.iter().for_each(|item| self.check(item, rule, place));
                    true
                }
                ("additionalProperties", Value::Object(fields)) => fields.iter().all(|(key, field)| {
                    let own = schema["properties"].get(key).unwrap_or(rule);
                    own.is_object().then(|| self.check(field, own, &format!("{place} {key}"))).is_some()
                }),
                (other, _) => {
                    ["description", "writeOnly", "properties", "format", "required", "additionalProperties", "items"]
                        .contains(&other)
                }
            };
            assert!(holds, "{place}: {value} breaks {keyword}: {rule}");
        }
    }
}

fn is_of_type(value: &Value, kind: &str) -> bool {
    match value {
        Value::Null => kind == "null",
        Value::Bool(_) => kind == "boolean",
        Value::Number(number) => kind == "number" || kind == "integer" && !number.is_f64(),
        Value::String(_) => kind == "string",
        Value::Array(_) => kind == "array",
        Value::Object(_) => kind == "object",
    }
}
