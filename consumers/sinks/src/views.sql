-- Each scan that has not been retired, at its latest revision, under the name that it was last asked for by.
create or replace view scans as
select latest.*, asked.image, asked.requested_at
from (select distinct on (scan_id) * from revisions order by scan_id, revision desc) as latest
join (select distinct on (scan_id) * from requests order by scan_id, requested_at desc, revision desc) as asked using (scan_id)
where not exists (
  select 1 from retirements where retirements.scan_id = latest.scan_id and idle_since >= asked.requested_at
);

-- The findings of those scans as they are now.
create or replace view findings as
select scans.tenant, scans.image, scans.in_fleet, latest.*
from (
  select distinct on (scan_id, finding_key) * from finding_changes order by scan_id, finding_key, revision desc
) as latest
join scans using (scan_id)
where not removed;

create or replace view open_unknowns as
select scans.tenant, scans.image, scans.in_fleet, unknowns.* from unknowns join scans using (scan_id, revision);
