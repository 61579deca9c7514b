//! The one table of MCPTT warnings (4.4.2), each with the status that usually carries it.

use super::Answer;
use crate::sip::Status;

macro_rules! warnings {
    ($($name:ident = $status:ident $code:literal $text:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
        pub enum Warning { $($name = $code,)* }

        impl Warning {
            pub const fn text(self) -> &'static str {
                match self { $(Self::$name => concat!($code, " ", $text),)* }
            }

            const fn status(self) -> Status {
                match self { $(Self::$name => Status::$status,)* }
            }
        }
    };
}

warnings! {
    AuthorisationFailed = FORBIDDEN 101 "service authorisation failed",
    TooManyAffiliations = BUSY_HERE 102 "too many simultaneous affiliations",
    TooManyCalls = BUSY_HERE 103 "maximum simultaneous MCPTT group calls reached",
    NoFocus = FORBIDDEN 104 "isfocus not assigned",
    BroadcastHasNoConference = TEMPORARILY_UNAVAILABLE 105 "subscription not allowed in a broadcast group call",
    MayNotJoinChat = FORBIDDEN 106 "user not authorised to join chat group",
    MayNotCallPrivately = FORBIDDEN 107 "user not authorised to make private calls",
    MayNotCallChat = FORBIDDEN 108 "user not authorised to make chat group calls",
    MayNotCallPrearranged = FORBIDDEN 109 "user not authorised to make prearranged group calls",
    Proceeded = OK 111 "group call proceeded without all required group members",
    Abandoned = TEMPORARILY_UNAVAILABLE 112 "group call abandoned due to required group members not part of the group session",
    NoGroupDocument = NOT_FOUND 113 "group document does not exist",
    NoAccessToGroupDocument = NOT_FOUND 114 "unable to retrieve group document",
    GroupDisabled = FORBIDDEN 115 "group is disabled",
    NotAMember = FORBIDDEN 116 "user is not part of the MCPTT group",
    IsPrearrangedGroup = NOT_FOUND 117 "the group identity indicated in the request is a prearranged group",
    IsChatGroup = NOT_FOUND 118 "the group identity indicated in the request is a chat group",
    MayNotInitiate = FORBIDDEN 119 "user is not authorised to initiate the group call",
    NotAffiliated = FORBIDDEN 120 "user is not affiliated to this group",
    MayNotJoin = FORBIDDEN 121 "user is not authorised to join the group call",
    TooManyParticipants = BUSY_HERE 122 "too many participants",
    SessionExists = OK 123 "MCPTT session already exists",
    TooManyPrivateCalls = BUSY_HERE 124 "maximum number of private calls reached",
    MayNotAskAutomatic = FORBIDDEN 125 "user not authorised to make private call with automatic commencement",
    MayNotAskManual = FORBIDDEN 126 "user not authorised to make private call with manual commencement",
    MayNotBeCalled = FORBIDDEN 127 "user not authorised to be called in private call",
    FocusAssigned = FORBIDDEN 128 "isfocus already assigned",
    NoSuchCall = NOT_FOUND 137 "the indicated group call does not exist",
    MayNotSubscribe = FORBIDDEN 138 "subscription of conference events not allowed",
    CannotDecrypt = FORBIDDEN 140 "unable to decrypt XML content",
    UserUnknown = NOT_FOUND 141 "user unknown to the participating function",
    NoControllingFunction = NOT_FOUND 142 "unable to determine the controlling function",
    MayNotForceAnswer = FORBIDDEN 143 "not authorised to force auto answer",
    MayNotCallUser = FORBIDDEN 144 "user not authorised to call this particular user",
    NoCalledParty = FORBIDDEN 145 "unable to determine called party",
    Authorised = OK 147 "user is authorized to initiate a temporary group call",
    Regrouped = FORBIDDEN 148 "group is regrouped",
    InfoPending = OK 149 "SIP INFO request pending",
    InvalidCombination = FORBIDDEN 150 "invalid combinations of data received in MIME body",
    MayNotCallAnyListed = FORBIDDEN 153 "user not authorised to call any of the users requested in the first-to-answer call",
    MayNotCallFirstToAnswer = FORBIDDEN 156 "user not authorised to originate a first-to-answer call",
    MayNotBeCalledByUser = FORBIDDEN 159 "user not authorised to be called by this originating user",
    MayNotCreateRegroup = FORBIDDEN 160 "user not authorised to request creation of a regroup",
    MayNotRemoveRegroup = FORBIDDEN 161 "user not authorised to request removal of a regroup",
    NoSuchGroup = FORBIDDEN 163 "the group identity indicated in the request does not exist",
    TooManyAuthorisations = BUSY_HERE 164 "maximum number of service authorizations reached",
    RegroupIdInUse = FORBIDDEN 165 "group ID for regroup already in use",
    ConstituentInEmergency = FORBIDDEN 166 "constituent group is in an emergency call state",
    CallOnPreconfiguredGroup = FORBIDDEN 167 "call is not allowed on the preconfigured group",
    AlertOnPreconfiguredGroup = FORBIDDEN 168 "alert is not allowed on the preconfigured group",
    RegroupInEmergency = FORBIDDEN 169 "user is not authorised to remove regroup in an emergency state",
    AliasMayNotCall = FORBIDDEN 171 "functional alias not allowed to call this particular functional alias",
    AliasMayNotBeCalled = FORBIDDEN 172 "functional alias not allowed to be called from this functional alias",
    MayNotForward = FORBIDDEN 173 "user not authorised to make a private call forwarding request",
    TooManyForwardings = FORBIDDEN 174 "maximum number of allowed forwardings exceeded",
    Forwarded = TEMPORARILY_UNAVAILABLE 175 "call is forwarded",
    MayNotCallAdhoc = FORBIDDEN 184 "user not authorised to make adhoc group calls",
    MayNotInitiateAdhoc = FORBIDDEN 185 "user not authorised to initiate the adhoc group call",
    AdhocUnsupported = FORBIDDEN 186 "the MCPTT system do not support adhoc group call",
    AdhocUndetermined = FORBIDDEN 187 "can't determine the adhoc group participants",
    MayNotJoinAdhoc = FORBIDDEN 188 "user is not allowed to participate in adhoc group call",
    TooManyAdhocParticipants = FORBIDDEN 189 "maximum number of allowed adhoc group participants exceeded",
    MayNotModifyAdhoc = FORBIDDEN 190 "user is not authorised to initiate modify adhoc group call participants",
}

impl From<Warning> for Answer {
    fn from(warning: Warning) -> Self {
        Self::because(warning.status(), warning.text())
    }
}
