//! The settings of TLS, digest and tokens, and the files that they name.

use crate::harness::*;

const TLS: &str = "sip.listen = ['tls:127.0.0.1:5061']\ntls.certificate = 'own.pem'\ntls.key = 'own.key'\n";
const TOKENS: &str = "[authorisation]\nmode = 'token'\nissuer = 'https://idms.a.example'\n";
const JWKS: &str = include_str!("../issuer/jwks.json");

/// `settings` start on the second line.
fn folder(settings: &str) -> Folder {
    let [own, other] = [(); 2].map(|()| rcgen::generate_simple_self_signed(["a.example".into()]).unwrap());
    Folder::sample()
        .with("mcpttd.toml", format!("directory = ['users.csv', 'groups.toml']\n{settings}"))
        .with("own.pem", own.cert.pem())
        .with("own.key", format!("\u{feff}{}", own.signing_key.serialize_pem().replace('\n', "\r\n")))
        .with("other.key", other.signing_key.serialize_pem())
        .with("jwks.json", JWKS)
}

#[test]
fn files_are_found_beside_the_settings_and_a_url_is_not_asked() {
    let tls = format!("{TLS}tls.ca = 'own.pem'\ntls.trusted = ['scscf.ims.example']\n");
    folder(&format!("{tls}{TOKENS}jwks = 'jwks.json'")).check().passes(SAMPLE_COUNTS);
    folder(&format!("{TOKENS}jwks = 'https://127.0.0.1/jwks'")).check().passes(SAMPLE_COUNTS);
}

#[test]
fn settings_that_cannot_work_give_their_line_and_what_is_missing() {
    let partner = |more: &str| format!("[[partner]]\ndomain = 'b.example'\n{more}");
    let named = partner("address = 'sip:127.0.0.2'\ncertificate_name = 'b.example'");
    for (settings, line, cause) in [
        ("[sip]\nlisten = ['tls:127.0.0.1:5061']".into(), 3, "needs `certificate` and `key` under [tls]"),
        (format!("{TLS}tls.trusted = ['core.example']"), 5, "`ca` under [tls]"),
        (format!("{TLS}tls.require_client_certificate = true"), 5, "`ca` under [tls]"),
        (format!("{TLS}tls.trusted = ['*.example']"), 5, "is not a name that a certificate can have"),
        (partner("address = 'sips:127.0.0.2'"), 2, "needs a tls: listener"),
        (format!("{TLS}tls.ca = 'own.pem'\n{named}"), 6, "needs ;transport=tls in its address"),
        (TOKENS.into(), 3, "needs the identity server's `issuer` and `jwks`"),
        (format!("{TOKENS}jwks = 'http://idms.a.example/jwks'"), 5, "http: is for loopback alone"),
        ("sip.digest = []".into(), 2, "or both"),
        ("sip.digest = ['SHA256']".into(), 2, "the nearest known value is `SHA-256`"),
    ] {
        folder(&settings).check().fails(&format!("mcpttd.toml:{line}"), cause);
    }
}

#[test]
fn a_file_of_the_wrong_kind_is_named() {
    let jwks = format!("{TOKENS}jwks = 'jwks.json'");
    let short_key = r#"{"keys": [{"kty": "RSA", "n": "AQAB", "e": "AQAB"}]}"#;
    for (folder, file, cause) in [
        (folder(&TLS.replace("own.pem", "none.pem")), "none.pem", "cannot be read"),
        (folder(&TLS.replace("own.pem", "own.key")), "own.key", "holds no certificate in PEM form"),
        (folder(&TLS.replace("own.key", "own.pem")), "own.pem", "holds no private key in PEM form"),
        (folder(&TLS.replace("own.key", "other.key")), "other.key", "is not the key of etc/own.pem"),
        (folder(&format!("{TLS}tls.ca = 'users.csv'")), "users.csv", "holds no certificate in PEM form"),
        (folder(&jwks).with("jwks.json", &JWKS[..100]), "jwks.json", "is not a JSON Web Key Set"),
        (folder(&jwks).with("jwks.json", short_key), "jwks.json", "has no signing key"),
    ] {
        folder.check().fails(file, cause);
    }
}

#[test]
fn what_will_not_work_as_it_seems_to_is_warned_of() {
    let hashed = format!("{USERS}sip:erin@a.example,md5:{}\n", "0".repeat(32));
    for (folder, cause) in [
        (folder("sip.listen = ['udp:0.0.0.0:5060']"), "works from loopback alone: sip:alice@a.example and 4 more"),
        (folder("sip.digest = ['SHA-256']").with("users.csv", hashed), "lets nobody in: sip:erin@a.example"),
        (folder("authorisation.jwks = 'jwks.json'"), "no token is checked without mode"),
    ] {
        folder.check().warns("mcpttd.toml", cause);
    }
}
