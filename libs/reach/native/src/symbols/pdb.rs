//! Functions and their inlined copies, from a PDB.

use super::source;
use crate::format::Header;
use pdb2::{FallibleIterator, IdData, PDB, Rva, SymbolData};
use proofline_callgraph::{DebugSymbols, Symbol};
use std::collections::HashMap;

pub(super) fn read(bytes: &[u8]) -> pdb2::Result<DebugSymbols> {
    let mut pdb = PDB::open(std::io::Cursor::new(bytes))?;
    let build_id = Some(Header::pe_build_id(pdb.pdb_information()?.guid.to_bytes_le()));
    let mut debug = DebugSymbols { build_id, source: source::PDB, relative: true, ..DebugSymbols::default() };
    let addresses = pdb.address_map()?;
    let mut functions = HashMap::new();
    if let Ok(ids) = pdb.id_information() {
        let mut ids = ids.iter();
        while let Some(id) = ids.next()? {
            let name = match id.parse() {
                Ok(IdData::Function(function)) => function.name,
                Ok(IdData::MemberFunction(function)) => function.name,
                _ => continue,
            };
            functions.insert(id.index(), name.to_string().into_owned());
        }
    }
    let own = |name: String, address: u32, size: u32| Symbol {
        name: name.into(),
        address: address.into(),
        size: size.into(),
        inlined: false,
    };
    let information = pdb.debug_information()?;
    let mut modules = information.modules()?;
    while let Some(module) = modules.next()? {
        let Some(module) = pdb.module_info(&module)? else { continue };
        let mut symbols = module.symbols()?;
        // The function that the inlined calls which follow are in.
        let mut host = None;
        while let Some(symbol) = symbols.next()? {
            match symbol.parse() {
                Ok(SymbolData::Procedure(function)) => {
                    host = function.offset.to_rva(&addresses).map(|Rva(address)| address);
                    if let Some(address) = host {
                        debug.symbols.push(own(function.name.to_string().into_owned(), address, function.len));
                        debug.described.push(address.into());
                    }
                }
                Ok(SymbolData::InlineSite(site)) => {
                    if let (Some(host), Some(name)) = (host, functions.get(&site.inlinee)) {
                        debug.symbols.push(Symbol { inlined: true, ..own(name.clone(), host, 0) });
                    }
                }
                _ => {}
            }
        }
    }
    let globals = pdb.global_symbols()?;
    let mut symbols = globals.iter();
    while let Some(symbol) = symbols.next()? {
        if let Ok(SymbolData::Public(public)) = symbol.parse()
            && public.function
            && let Some(Rva(address)) = public.offset.to_rva(&addresses)
        {
            debug.symbols.push(own(public.name.to_string().into_owned(), address, 0));
        }
    }
    Ok(debug)
}
