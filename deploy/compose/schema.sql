create table routes (did text primary key, target text not null);

insert into routes values
  ('4930100', 'PJSIP/alice'),
  ('4930101', 'PJSIP/bob'),
  ('4930102', 'PJSIP/support');
