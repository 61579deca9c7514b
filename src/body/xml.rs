//! A bounded tree over quick-xml's reader, and a thin wrapper of its writer.

use std::borrow::Cow;

use quick_xml::events::{BytesEnd, BytesStart, BytesText, Event};
use quick_xml::name::ResolveResult;
use quick_xml::{NsReader, XmlVersion, escape};

use crate::identity::{Identity, InvalidIdentity};
use crate::sip::Body;

const MAX_DEPTH: usize = 32;
const MAX_ELEMENTS: usize = 250_000;
const MAX_ATTRIBUTES: usize = 64;
/// Each element keeps a copy of its namespace.
const MAX_NAMESPACE: usize = 256;
const XML_NAMESPACE: &str = "http://www.w3.org/XML/1998/namespace";

/// Why a body cannot be used, in words fit for a Warning field.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BodyError(pub String);

impl From<InvalidIdentity> for BodyError {
    fn from(error: InvalidIdentity) -> Self {
        Self(error.to_string())
    }
}

impl BodyError {
    pub(super) fn missing(what: &str) -> Self {
        Self(format!("{what} is missing"))
    }

    fn malformed(cause: impl std::fmt::Display) -> Self {
        Self(format!("malformed XML: {}", cause.to_string().chars().take(120).collect::<String>()))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Element {
    /// Empty for no namespace, and for that of the root.
    pub namespace: String,
    pub name: String,
    /// Namespace, name and value.
    attributes: Vec<(String, String, String)>,
    text: String,
    pub children: Vec<Element>,
    offset: Offset,
}

/// Where an element starts in its document, which is no part of what it says.
#[derive(Clone, Copy, Debug, Default, Eq, serde::Serialize, serde::Deserialize)]
struct Offset(usize);

impl PartialEq for Offset {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Element {
    /// Reads a document whose root is called `root`. No DTD is accepted, so no entity is ever expanded.
    pub fn parse(document: &[u8], root: &str) -> Result<Self, BodyError> {
        let mut roots = Self::roots(&decode(document)?, MAX_ELEMENTS, &mut 0)?.0;
        let only = roots.pop().filter(|found| found.name == root && roots.is_empty());
        only.ok_or_else(|| BodyError(format!("the root element is not <{root}>")))
    }

    /// The root of a file, whatever it is called, and its namespace. An error comes with its offset.
    pub fn parse_text(text: &str, max_elements: usize) -> Result<(Self, String), (usize, BodyError)> {
        let mut offset = 0;
        let (mut roots, namespace) = Self::roots(text, max_elements, &mut offset).map_err(|error| (offset, error))?;
        if let Some(second) = roots.get(1) {
            return Err((second.offset(), BodyError("a second document starts here; give each its own file".into())));
        }
        Ok((roots.pop().ok_or_else(|| (0, BodyError("there is no XML element".into())))?, namespace))
    }

    /// `offset` is left at the start of what was read last.
    fn roots(document: &str, max_elements: usize, offset: &mut usize) -> Result<(Vec<Self>, String), BodyError> {
        let mut reader = NsReader::from_str(document);
        reader.config_mut().expand_empty_elements = true;
        let (mut open, mut count, mut root_namespace) = (vec![Self::default()], 0, None);
        loop {
            *offset = reader.buffer_position() as usize;
            let event = reader.read_event().map_err(BodyError::malformed)?;
            let depth = open.len();
            let current = open.last_mut().expect("the reader checks that each end has a start");
            match event {
                Event::Start(start) => {
                    count += 1;
                    if depth > MAX_DEPTH || count > max_elements {
                        return Err(BodyError(format!("XML may have {MAX_DEPTH} levels and {max_elements} elements")));
                    }
                    open.push(Self { offset: Offset(*offset), ..Self::start(&reader, &start, &mut root_namespace)? });
                }
                Event::End(_) => {
                    let closed = std::mem::take(current);
                    open.pop();
                    open.last_mut().ok_or_else(|| BodyError::malformed("an end has no start"))?.children.push(closed);
                }
                Event::Text(text) if current.text.is_empty() => current.text.push_str(text.trim_start()),
                Event::Text(text) => current.text.push_str(&text),
                Event::CData(text) => current.text.push_str(&text),
                Event::GeneralRef(name) => {
                    current
                        .text
                        .push_str(&legal(escape::unescape(&format!("&{};", &*name)).map_err(BodyError::malformed)?)?);
                }
                Event::DocType(_) => return Err(BodyError("a DTD is not accepted".into())),
                Event::Eof if depth > 1 => {
                    return Err(BodyError::malformed(format_args!("<{}> is not closed", current.name)));
                }
                Event::Eof => return Ok((std::mem::take(&mut current.children), root_namespace.unwrap_or_default())),
                _ => {}
            }
        }
    }

    fn start(
        reader: &NsReader<&[u8]>,
        start: &BytesStart<'_>,
        root_namespace: &mut Option<String>,
    ) -> Result<Self, BodyError> {
        let (namespace, name) = reader.resolver().resolve_element(start.name());
        let namespace = bound(&namespace)?;
        let is_own = *root_namespace.get_or_insert_with(|| namespace.to_string()) == namespace;
        let namespace = if is_own { String::new() } else { namespace.into() };
        let mut element = Self { namespace, name: checked_name(name.into_inner())?, ..Self::default() };
        for (count, attribute) in start.attributes().enumerate() {
            let attribute = attribute.map_err(BodyError::malformed)?;
            if count == MAX_ATTRIBUTES {
                return Err(BodyError(format!("an element may have {MAX_ATTRIBUTES} attributes")));
            } else if attribute.key.as_namespace_binding().is_none() {
                let (namespace, name) = reader.resolver().resolve_attribute(attribute.key);
                let value = legal(attribute.normalized_value(XmlVersion::Implicit1_0).map_err(BodyError::malformed)?)?;
                let (namespace, name) = (bound(&namespace)?, checked_name(name.into_inner())?);
                // Prefixes that are unbound, or bound alike, can hide a repeat from the reader.
                if name == "xmlns"
                    || element.attributes.iter().any(|known| (&*known.0, &known.1) == (&*namespace, &name))
                {
                    return Err(BodyError::malformed(format_args!("the attribute {name} stands twice")));
                }
                element.attributes.push((namespace.into(), name, value.into_owned()));
            }
        }
        Ok(element)
    }

    pub fn offset(&self) -> usize {
        self.offset.0
    }

    pub fn named<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Self> {
        self.children.iter().filter(move |child| child.name == name)
    }

    pub fn child(&self, name: &str) -> Option<&Self> {
        self.children.iter().find(|child| child.name == name)
    }

    /// The first element called `name` at any depth below.
    pub fn descendant(&self, name: &str) -> Option<&Self> {
        self.child(name).or_else(|| self.children.iter().find_map(|child| child.descendant(name)))
    }

    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|attribute| attribute.1 == name).map(|attribute| attribute.2.trim())
    }

    /// The element's own text, or that of what it wraps: senders differ on which values are wrapped.
    pub fn value(&self) -> &str {
        match self.children.first() {
            Some(inner) if self.text.is_empty() => inner.value(),
            _ => self.text.trim_end(),
        }
    }

    pub fn identity(&self) -> Result<Identity, BodyError> {
        Identity::parse(self.value()).map_err(|error| BodyError(format!("<{}>: {error}", self.name)))
    }

    pub fn flag(&self) -> Result<bool, BodyError> {
        match self.value().to_ascii_lowercase().as_str() {
            "true" | "1" => Ok(true),
            "false" | "0" => Ok(false),
            _ => Err(BodyError(format!("<{}> is neither true nor false", self.name))),
        }
    }
}

/// The reader hands a namespace over as it was written, and the writer will escape it.
fn bound<'a>(namespace: &ResolveResult<'a>) -> Result<Cow<'a, str>, BodyError> {
    let ResolveResult::Bound(namespace) = namespace else { return Ok("".into()) };
    let too_long = || BodyError("a namespace is too long".into());
    let namespace = match namespace.0 {
        written if written.len() > "&quot;".len() * MAX_NAMESPACE => return Err(too_long()),
        written if written.contains('&') => legal(escape::unescape(written).map_err(BodyError::malformed)?)?,
        written => written.into(),
    };
    if namespace.len() > MAX_NAMESPACE { Err(too_long()) } else { Ok(namespace) }
}

/// Names are written out again, and the reader does not check them.
fn checked_name(name: &str) -> Result<String, BodyError> {
    let is_name = name.starts_with(|c: char| c.is_alphabetic() || c == '_')
        && name.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c));
    if is_name { Ok(name.into()) } else { Err(BodyError::malformed(format_args!("{name:?} is not a name"))) }
}

fn legal(text: Cow<'_, str>) -> Result<Cow<'_, str>, BodyError> {
    let has_control =
        text.bytes().fold(false, |found, byte| found | (byte < b' ' && !matches!(byte, b'\t' | b'\r' | b'\n')));
    if has_control { Err(BodyError::malformed("it holds a control character")) } else { Ok(text) }
}

pub fn declared_encoding(document: &[u8]) -> Option<&'static encoding_rs::Encoding> {
    let declaration = document.strip_prefix(b"<?xml")?.split(|&byte| byte == b'>').next()?;
    let label = &declaration[memchr::memmem::find(declaration, b"encoding")?..];
    let encoding = encoding_rs::Encoding::for_label(label.split(|byte| b"\"'".contains(byte)).nth(1)?)?;
    Some(encoding.output_encoding())
}

/// UTF-8, unless a byte order mark or the declaration says otherwise.
fn decode(document: &[u8]) -> Result<Cow<'_, str>, BodyError> {
    match declared_encoding(document).unwrap_or(encoding_rs::UTF_8).decode(document) {
        (text, _, false) => legal(text),
        (_, encoding, true) => Err(BodyError::malformed(format_args!("it is not valid {}", encoding.name()))),
    }
}

/// Writes one document, with no line break after its declaration's.
pub struct Writer {
    out: quick_xml::Writer<Vec<u8>>,
    namespace: &'static str,
}

impl Writer {
    pub fn document(
        media_type: &'static str,
        (root, namespace): (&str, &'static str),
        attributes: &[(&str, &str)],
        content: impl FnOnce(&mut Self),
    ) -> Body {
        let mut buffer = Vec::with_capacity(768);
        buffer.extend_from_slice(b"<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n");
        let mut writer = Self { out: quick_xml::Writer::new(buffer), namespace };
        writer.element(root, &[&[("xmlns", namespace)], attributes].concat(), content);
        Body::new(media_type, writer.out.into_inner())
    }

    /// Elements that many documents will [`Self::splice`] in.
    pub fn fragment(content: impl FnOnce(&mut Self)) -> Vec<u8> {
        let mut writer = Self { out: quick_xml::Writer::new(Vec::new()), namespace: "" };
        content(&mut writer);
        writer.out.into_inner()
    }

    pub fn splice(&mut self, fragment: &[u8]) {
        self.out.get_mut().extend_from_slice(fragment);
    }

    pub fn element(&mut self, name: &str, attributes: &[(&str, &str)], content: impl FnOnce(&mut Self)) {
        self.write(Event::Start(start(name, attributes)));
        content(self);
        self.write(Event::End(BytesEnd::new(name)));
    }

    pub fn empty(&mut self, name: &str, attributes: &[(&str, &str)]) {
        self.write(Event::Empty(start(name, attributes)));
    }

    pub fn leaf(&mut self, name: &str, text: &str) {
        self.element(name, &[], |writer| writer.text(text));
    }

    pub fn text(&mut self, text: &str) {
        self.write(Event::Text(BytesText::from_escaped(on_one_line(escape::partial_escape(text)))));
    }

    /// Writes again an element that was read, whether or not it is understood.
    pub fn copy(&mut self, element: &Element) {
        self.copy_within(element, "");
    }

    fn copy_within(&mut self, element: &Element, outer_namespace: &str) {
        let mut attributes: Vec<(Cow<'_, str>, &str)> = Vec::new();
        if element.namespace != outer_namespace {
            attributes
                .push(("xmlns".into(), if element.namespace.is_empty() { self.namespace } else { &element.namespace }));
        }
        for (index, (namespace, name, value)) in element.attributes.iter().enumerate() {
            match namespace.as_str() {
                "" => attributes.push((name.into(), value)),
                XML_NAMESPACE => attributes.push((format!("xml:{name}").into(), value)),
                _ => attributes.extend([
                    (format!("xmlns:n{index}").into(), &**namespace),
                    (format!("n{index}:{name}").into(), value),
                ]),
            }
        }
        let attributes: Vec<_> = attributes.iter().map(|(name, value)| (&**name, *value)).collect();
        self.element(&element.name, &attributes, |writer| {
            writer.text(element.text.trim_end());
            element.children.iter().for_each(|child| writer.copy_within(child, &element.namespace));
        });
    }

    fn write(&mut self, event: Event<'_>) {
        self.out.write_event(event).expect("writing to memory cannot fail");
    }
}

fn start<'a>(name: &'a str, attributes: &[(&str, &str)]) -> BytesStart<'a> {
    let mut start = BytesStart::new(name);
    for &(name, value) in attributes {
        let value = on_one_line(escape::escape(value));
        start.push_attribute(quick_xml::events::attributes::Attribute { key: quick_xml::name::QName(name), value });
    }
    start
}

/// Some clients take an empty line for the end of a body part.
fn on_one_line(escaped: Cow<'_, str>) -> Cow<'_, str> {
    match memchr::memchr2(b'\r', b'\n', escaped.as_bytes()) {
        Some(_) => escaped.replace('\r', "&#13;").replace('\n', "&#10;").into(),
        None => escaped,
    }
}

/// A document that the server only carries, checked and written again in the narrow form.
pub fn passed_on(media_type: &'static str, root: (&str, &'static str), document: &[u8]) -> Result<Body, BodyError> {
    let parsed = Element::parse(document, root.0)?;
    Ok(Writer::document(media_type, root, &[], |writer| parsed.children.iter().for_each(|child| writer.copy(child))))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cause(document: &str) -> String {
        Element::parse(document.as_bytes(), "a").unwrap_err().0
    }

    #[test]
    fn hostile_documents_are_refused_with_their_cause() {
        assert_eq!(cause(r#"<!DOCTYPE a [<!ENTITY x "y">]><a>&x;</a>"#), "a DTD is not accepted");
        assert!(cause("<a>&x;</a>").contains("entity"));
        assert!(cause(&"<a>".repeat(1000)).contains("32 levels"));
        assert!(cause("<a><b>").contains("<b> is not closed"));
        assert!(cause("<a>&#1;</a>").contains("control character"));
        assert_eq!(cause("<a/><a/>"), "the root element is not <a>");
        assert_eq!(cause(&format!("<a xmlns:q='{}'><q:b/></a>", "n".repeat(300))), "a namespace is too long");
        assert!(cause("<a p:x='1' q:x='2'/>").contains("x stands twice"));
        assert!(cause("</a>").starts_with("malformed XML"));
    }

    #[test]
    fn a_copy_keeps_namespaces_and_text_on_one_line() {
        let document = "<p:a xmlns:p='urn:a' xmlns:q='urn:q'>\n\n<q:b q:c='1&amp;'><p:d>x &lt;\n\ny</p:d></q:b></p:a>";
        let copy = passed_on("text/xml", ("a", "urn:a"), document.as_bytes()).unwrap().content;
        let expected = r#"<a xmlns="urn:a"><b xmlns="urn:q" xmlns:n0="urn:q" n0:c="1&amp;"><d xmlns="urn:a">x &lt;&#10;&#10;y</d></b></a>"#;
        assert_eq!(str::from_utf8(&copy).unwrap().lines().nth(1), Some(expected));
    }

    #[test]
    fn a_namespace_is_the_same_however_often_it_is_copied() {
        let copy = |document: &[u8]| passed_on("text/xml", ("a", "urn:a"), document).unwrap().content;
        let first = copy(format!("<a><b xmlns='urn:q?x&amp;y{}'/></a>", "\n".repeat(100)).as_bytes());
        assert!(str::from_utf8(&first).unwrap().contains(r#"<b xmlns="urn:q?x&amp;y&#10;"#));
        assert_eq!(copy(&first), first);
    }

    #[test]
    fn a_declared_encoding_is_obeyed() {
        let document = b"<?xml version='1.0' encoding='ISO-8859-1'?><a>\xe9</a>";
        assert_eq!(Element::parse(document, "a").unwrap().value(), "\u{e9}");
    }
}
