//! Values that many messages of one frame refer to cross to another node once, and are shared again there.
//!
//! A field takes part through `#[serde(with = "crate::sharing")]`. serde has no way to hand state down to it, so the
//! table of the frame is lent to the thread.

use std::any::Any;
use std::cell::RefCell;
use std::sync::Arc;

use foldhash::HashMap;
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

thread_local!(static TABLE: RefCell<Table> = RefCell::default());

/// The shared values of one frame.
#[derive(Default)]
pub struct Table {
    /// A writer keeps them too, so that no other value can take an address.
    by_number: HashMap<usize, Arc<dyn Any + Send + Sync>>,
    by_address: HashMap<usize, usize>,
}

impl Table {
    pub fn lend<T>(&mut self, work: impl FnOnce() -> T) -> T {
        TABLE.with_borrow_mut(|lent| std::mem::swap(lent, self));
        let outcome = work();
        TABLE.with_borrow_mut(|lent| std::mem::swap(lent, self));
        outcome
    }

    /// After a message that could not be written: each value is written in full once more.
    pub fn forget(&mut self) {
        self.by_address.clear();
    }
}

/// A number, and the first time the value too.
pub struct Shared<T>(Arc<T>);

impl<T: Serialize + Send + Sync + 'static> Serialize for Shared<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (number, is_new) = TABLE.with_borrow_mut(|table| {
            let next = table.by_number.len();
            let number = *table.by_address.entry(Arc::as_ptr(&self.0).addr()).or_insert(next);
            table.by_number.entry(number).or_insert_with(|| self.0.clone());
            (number, number == next)
        });
        (number, is_new.then_some(&*self.0)).serialize(serializer)
    }
}

impl<'de, T: DeserializeOwned + Send + Sync + 'static> Deserialize<'de> for Shared<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (number, value) = <(usize, Option<T>)>::deserialize(deserializer)?;
        let known = TABLE.with_borrow_mut(|table| {
            value.map(|value| table.by_number.insert(number, Arc::new(value)));
            table.by_number.get(&number)?.clone().downcast().ok()
        });
        known.map(Self).ok_or_else(|| D::Error::custom("it refers to a value that could not be read"))
    }
}

pub trait Sharing {
    type Form: Serialize + DeserializeOwned;

    fn to_form(&self) -> Self::Form;
    fn from_form(form: Self::Form) -> Self;
}

impl<T: Serialize + DeserializeOwned + Send + Sync + 'static> Sharing for Arc<T> {
    type Form = Shared<T>;

    fn to_form(&self) -> Shared<T> {
        Shared(self.clone())
    }

    fn from_form(form: Shared<T>) -> Self {
        form.0
    }
}

impl<T: Sharing> Sharing for Option<T> {
    type Form = Option<T::Form>;

    fn to_form(&self) -> Self::Form {
        self.as_ref().map(T::to_form)
    }

    fn from_form(form: Self::Form) -> Self {
        form.map(T::from_form)
    }
}

impl<T: Sharing> Sharing for Vec<T> {
    type Form = Vec<T::Form>;

    fn to_form(&self) -> Self::Form {
        self.iter().map(T::to_form).collect()
    }

    fn from_form(form: Self::Form) -> Self {
        form.into_iter().map(T::from_form).collect()
    }
}

pub fn serialize<T: Sharing, S: Serializer>(value: &T, serializer: S) -> Result<S::Ok, S::Error> {
    value.to_form().serialize(serializer)
}

pub fn deserialize<'de, T: Sharing, D: Deserializer<'de>>(deserializer: D) -> Result<T, D::Error> {
    T::Form::deserialize(deserializer).map(T::from_form)
}
