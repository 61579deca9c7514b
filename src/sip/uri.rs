//! URIs, read in place (RFC 3261 19.1, RFC 3966).

use std::net::IpAddr;

use super::syntax;

/// The parts of a URI. One that is not `sip:` or `sips:` has no host, and its whole name is the user.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Uri<'a> {
    pub scheme: &'a str,
    pub user: &'a str,
    /// An IPv6 address keeps its brackets.
    pub host: &'a str,
    pub port: Option<u16>,
    pub parameters: &'a str,
}

impl<'a> Uri<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (scheme, rest) = syntax::cut(text, b':').filter(|_| syntax::is_uri_text(text))?;
        let is_scheme = scheme.starts_with(|c: char| c.is_ascii_alphabetic())
            && scheme.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte));
        if !is_scheme {
            return None;
        }
        if !syntax::is_same(scheme, "sip") && !syntax::is_same(scheme, "sips") {
            let (user, parameters) = syntax::before_parameters(rest);
            return (!user.is_empty()).then_some(Self { scheme, user, host: "", port: None, parameters });
        }
        let (user_and_password, rest) = syntax::cut(rest, b'@').unwrap_or(("", rest));
        let user = syntax::cut(user_and_password, b':').map_or(user_and_password, |(user, _)| user);
        let without_headers = syntax::cut(rest, b'?').map_or(rest, |(before, _)| before);
        let (address, parameters) = syntax::before_parameters(without_headers);
        let (host, port) = host_and_port(address)?;
        Some(Self { scheme, user, host, port, parameters })
    }

    /// The host, if it is an IP address.
    pub fn address(&self) -> Option<IpAddr> {
        ip_address(self.host)
    }

    pub fn parameter(&self, name: &str) -> Option<&'a str> {
        syntax::parameter(self.parameters, name)
    }
}

pub fn host_and_port(text: &str) -> Option<(&str, Option<u16>)> {
    let bracketed = text.starts_with('[');
    let end = if bracketed { text.find(']')? + 1 } else { syntax::host_length(text) };
    let host = &text[..end];
    let valid = if bracketed { ip_address(host).is_some_and(|address| address.is_ipv6()) } else { !host.is_empty() };
    let port = match text[end..].trim_ascii() {
        "" => None,
        port => Some(syntax::number(port.strip_prefix(':')?.trim_ascii_start())?.try_into().ok()?),
    };
    valid.then_some((host, port))
}

/// An address with or without brackets: RFC 5118 4.5 finds both in use.
pub fn ip_address(host: &str) -> Option<IpAddr> {
    host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(host).parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_are_found() {
        let uri = Uri::parse("sip:user;par=u%40x:secret@[::1]:5070;transport=TCP?subject=x").unwrap();
        assert_eq!((uri.user, uri.host, uri.port), ("user;par=u%40x", "[::1]", Some(5070)));
        assert_eq!(uri.parameter("Transport"), Some("TCP"));
        assert_eq!(Uri::parse("tel:g101;phone-context=x").unwrap().user, "g101");
        assert_eq!(Uri::parse("sip:a.example").unwrap().user, "");
    }

    #[test]
    fn nothing_that_could_leave_a_header_passes() {
        for text in ["", "alice", "sip:", "sip:a@", "sip:a@h:99999", "sip:a>@h", "sip:a\r\n@h", "sip:a b@h", "sip:[x]"]
        {
            assert_eq!(Uri::parse(text), None, "{text:?}");
        }
    }
}
