//! The floor request (annex F.5), by which a call that is merged says who is talking in it.

use super::xml::{BodyError, Element, Writer};
use crate::identity::Identity;
use crate::sip::Body;

pub const MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-floor-request+xml";
const ROOT: (&str, &str) = ("mcptt-floor-request", "urn:3gpp:ns:mcpttFloorRequest:1.0");

/// The numbers are coded as in TS 24.380 8.2.3.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Talker {
    pub user: Identity,
    /// It talks on the second floor, beside another.
    pub is_dual: bool,
    pub ssrc: u32,
    pub priority: u8,
    pub may_queue: bool,
    pub participant_type: String,
    pub references: Vec<u32>,
    pub indicator: u16,
}

impl Talker {
    pub fn parse(document: &[u8]) -> Result<Self, BodyError> {
        let root = Element::parse(document, ROOT.0)?;
        let text = |name| root.descendant(name).map_or("", Element::value);
        let references = root.named("track-info").flat_map(|track| track.named("floor-participant-reference"));
        Ok(Self {
            user: root.child("user-id").ok_or_else(|| BodyError::missing("<user-id>"))?.identity()?,
            is_dual: text("floor-type") == "dual",
            ssrc: number(root.child("ssrc"))?,
            priority: number(root.child("floor-priority"))?,
            may_queue: text("queueing-capability") == "1",
            participant_type: text("participant-type").into(),
            references: references.map(|reference| number(Some(reference))).collect::<Result<_, _>>()?,
            indicator: number(root.child("floor-indicator"))?,
        })
    }

    /// By the D bit of its indicator.
    pub fn is_in_emergency(&self) -> bool {
        self.indicator & 0x1000 != 0
    }

    pub fn to_body(&self) -> Body {
        Writer::document(MEDIA_TYPE, ROOT, &[], |writer| {
            writer.leaf("floor-type", if self.is_dual { "dual" } else { "general" });
            writer.leaf("ssrc", &self.ssrc.to_string());
            writer.leaf("floor-priority", &self.priority.to_string());
            writer.leaf("user-id", self.user.as_str());
            writer.element("track-info", &[], |writer| {
                writer.leaf("queueing-capability", if self.may_queue { "1" } else { "0" });
                writer.leaf("participant-type", &self.participant_type);
                self.references.iter().for_each(|each| writer.leaf("floor-participant-reference", &each.to_string()));
            });
            writer.leaf("floor-indicator", &self.indicator.to_string());
        })
    }
}

fn number<N: std::str::FromStr + Default>(element: Option<&Element>) -> Result<N, BodyError> {
    element.map_or(Ok(N::default()), |element| {
        element.value().parse().map_err(|_| BodyError(format!("<{}> is no number of its range", element.name)))
    })
}
