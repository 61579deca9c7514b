//! What a user may do: the `allow-*` elements of a user profile (TS 24.484 8.3.2), less their prefix.

use crate::source::nearest;

macro_rules! rights {
    ($($right:ident = $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Right { $($right,)* }

        const NAMES: &[(Right, &str)] = &[$((Right::$right, $name),)*];
    };
}

rights! {
    ActivateAdhocGroupEmergencyAlert = "activate-adhoc-group-emergency-alert",
    ActivateEmergencyAlert = "activate-emergency-alert",
    AdhocGroupCall = "adhoc-group-call",
    AdhocGroupCallParticipation = "adhoc-group-call-participation",
    AutomaticCommencement = "automatic-commencement",
    CallForwardManualInput = "call-forward-manual-input",
    CallForwarding = "call-forwarding",
    CallTransfer = "call-transfer",
    CallTransferToAnyUser = "call-transfer-to-any-user",
    CancelAdhocGroupEmergencyAlert = "cancel-adhoc-group-emergency-alert",
    CancelEmergencyAlert = "cancel-emergency-alert",
    CancelGroupEmergency = "cancel-group-emergency",
    CancelImminentPeril = "cancel-imminent-peril",
    CancelPrivateCallCallBack = "cancel-private-call-call-back",
    CancelPrivateEmergencyCall = "cancel-private-emergency-call",
    CreateDeleteUserAlias = "create-delete-user-alias",
    CreateGroupBroadcastGroup = "create-group-broadcast-group",
    CreateUserBroadcastGroup = "create-user-broadcast-group",
    EmergencyAdhocGroupCall = "emergency-adhoc-group-call",
    EmergencyGroupCall = "emergency-group-call",
    EmergencyPrivateCall = "emergency-private-call",
    EnableDisableUe = "enable-disable-UE",
    EnableDisableUser = "enable-disable-user",
    FailureRestriction = "failure-restriction",
    ForceAutoAnswer = "force-auto-answer",
    FunctionalAliasBindingWithGroup = "functional-alias-binding-with-group",
    ImminentPerilAdhocGroupCall = "imminent-peril-adhoc-group-call",
    ImminentPerilCall = "imminent-peril-call",
    ImminentPerilChange = "imminent-peril-change",
    ListenBothOverridingAndOverridden = "listen-both-overriding-and-overridden",
    LocationInfoWhenTalking = "location-info-when-talking",
    ManualCommencement = "manual-commencement",
    ManualOffNetworkSwitch = "manual-off-network-switch",
    OffNetworkGroupCallChangeToEmergency = "off-network-group-call-change-to-emergency",
    Offnetwork = "offnetwork",
    OverrideOfTransmission = "override-of-transmission",
    PresenceStatus = "presence-status",
    PrivateCall = "private-call",
    PrivateCallFloorControlProtection = "private-call-floor-control-protection",
    PrivateCallMediaProtection = "private-call-media-protection",
    PrivateCallParticipation = "private-call-participation",
    PrivateCallToAnyUser = "private-call-to-any-user",
    QueryAvailabilityForPrivateCalls = "query-availability-for-private-calls",
    QueryFunctionalAliasOtherUser = "query-functional-alias-other-user",
    RecommendToAffiliateOtherUsers = "recommend-to-affiliate-other-users",
    Regroup = "regroup",
    RequestAffiliatedGroups = "request-affiliated-groups",
    RequestFirstToAnswerCall = "request-first-to-answer-call",
    RequestLocallyInitiatedAmbientListening = "request-locally-initiated-ambient-listening",
    RequestPresence = "request-presence",
    RequestPrivateCallCallBack = "request-private-call-call-back",
    RequestRemoteInitGroupCall = "request-remote-init-group-call",
    RequestRemoteInitPrivateCall = "request-remote-init-private-call",
    RequestRemoteInitiatedAmbientListening = "request-remote-initiated-ambient-listening",
    RequestToAffiliateOtherUsers = "request-to-affiliate-other-users",
    RevokeTransmit = "revoke-transmit",
    TakeoverFunctionalAliasOtherUser = "takeover-functional-alias-other-user",
    ToModifyAdhocGroupCallParticipantsInfo = "to-modify-adhoc-group-call-participants-info",
    ToReceiveNonAcknowledgedUsersInformation = "to-receive-non-acknowledged-users-information",
    ToReceivePrivateCallFromAnyUser = "to-receive-private-call-from-any-user",
    ToRecvAdhocGroupCallParticipantsInfo = "to-recv-adhoc-group-call-participants-info",
    ToRecvAdhocGroupEmergencyAlertParticipantsInfo = "to-recv-adhoc-group-emergency-alert-participants-info",
    ToSetupAdhocGroupCallUsingEmergencyAlertAdhocGroup = "to-setup-adhoc-group-call-using-emergency-alert-adhoc-group",
    TransmitDuringOverride = "transmit-during-override",
}

impl std::str::FromStr for Right {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.strip_prefix("allow-").unwrap_or(text);
        NAMES.iter().find(|(_, known)| known.eq_ignore_ascii_case(name)).map(|(right, _)| *right).ok_or_else(|| {
            let nearest = nearest(name, NAMES.iter().map(|(_, name)| *name)).unwrap_or_default();
            format!("unknown right {text:?}; the nearest known right is {nearest:?}")
        })
    }
}

impl<'de> serde::Deserialize<'de> for Right {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

/// A set of rights. What is not in it is denied.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Rights(u128);

impl Rights {
    pub const ALL: Self = Self(u128::MAX);

    pub fn without(self, right: Right) -> Self {
        Self(self.0 & !(1 << right as u8))
    }

    pub fn within(self, bound: Self) -> Self {
        Self(self.0 & bound.0)
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        NAMES.iter().filter(move |(right, _)| self.has(*right)).map(|(_, name)| *name)
    }

    pub fn has(self, right: Right) -> bool {
        self.0 & 1 << right as u8 != 0
    }
}

impl FromIterator<Right> for Rights {
    fn from_iter<I: IntoIterator<Item = Right>>(rights: I) -> Self {
        Self(rights.into_iter().fold(0, |set, right| set | 1 << right as u8))
    }
}
