//! The TLS of the links between nodes.
//!
//! Each node makes a key at its start and puts the public half in the map, so whoever may write to etcd decides who is
//! a node, and there is no certificate to issue or renew. A handshake (RFC 7250) only proves that the far end has the
//! key which it shows. The link must then look for that key in the map.

use std::io;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::rand::SystemRandom;
use ring::signature::Ed25519KeyPair;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::{CryptoProvider, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{ClientConfig, DigitallySignedStruct, DistinguishedName, Error, ServerConfig, SignatureScheme};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use crate::transport;

#[derive(Clone)]
pub struct Trust {
    /// As it stands in the map.
    pub key: String,
    acceptor: TlsAcceptor,
    connector: TlsConnector,
}

impl Trust {
    pub fn new() -> io::Result<Self> {
        Self::make().map_err(io::Error::other)
    }

    fn make() -> Result<Self, Error> {
        let provider = transport::provider();
        let pair = Ed25519KeyPair::generate_pkcs8(&SystemRandom::new()).map_err(|_| Error::FailedToGetRandomBytes)?;
        let signer = provider.key_provider.load_private_key(PrivatePkcs8KeyDer::from(pair.as_ref().to_vec()).into())?;
        let public = signer.public_key().ok_or(Error::NoCertificatesPresented)?.to_vec();
        let key = STANDARD.encode(&public);
        let (own, any) = (Arc::new(CertifiedKey::new(vec![public.into()], signer)), Arc::new(AnyKey(provider.clone())));
        let server = ServerConfig::builder_with_provider(provider.clone()).with_protocol_versions(&[&TLS13])?;
        let server = server.with_client_cert_verifier(any.clone());
        let server = server.with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(own.clone())));
        let client = ClientConfig::builder_with_provider(provider).with_protocol_versions(&[&TLS13])?;
        let client = client.dangerous().with_custom_certificate_verifier(any);
        let mut client = client.with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(own)));
        client.resumption = Resumption::disabled();
        Ok(Self { key, acceptor: Arc::new(server).into(), connector: Arc::new(client).into() })
    }

    /// Returns the key that the far end has proved.
    pub async fn shake_hands(&self, stream: TcpStream, is_client: bool) -> io::Result<(TlsStream<TcpStream>, String)> {
        stream.set_nodelay(true)?;
        let stream: TlsStream<_> = match is_client {
            true => self.connector.connect(stream.peer_addr()?.ip().into(), stream).await?.into(),
            false => self.acceptor.accept(stream).await?.into(),
        };
        let key = stream.get_ref().1.peer_certificates().and_then(<[_]>::first).map(|key| STANDARD.encode(key));
        Ok((stream, key.ok_or_else(|| io::Error::other("it has shown no key"))?))
    }
}

#[derive(Debug)]
struct AnyKey(Arc<CryptoProvider>);

type Verified = Result<HandshakeSignatureValid, Error>;

/// What both sides check alike.
macro_rules! signatures {
    () => {
        fn verify_tls12_signature(&self, _: &[u8], _: &CertificateDer<'_>, _: &DigitallySignedStruct) -> Verified {
            Err(rustls::PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            text: &[u8],
            key: &CertificateDer<'_>,
            sign: &DigitallySignedStruct,
        ) -> Verified {
            let algorithms = &self.0.signature_verification_algorithms;
            verify_tls13_signature_with_raw_key(text, &key.as_ref().into(), sign, algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for AnyKey {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    signatures!();
}

impl ClientCertVerifier for AnyKey {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        Ok(ClientCertVerified::assertion())
    }

    signatures!();
}
