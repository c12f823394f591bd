"""Questions to PostgreSQL's catalog about who may do what. Every account may ask them."""

_TABLES = """
    SELECT t.oid, relname, relowner, relacl, relkind, nspname, relnamespace
    FROM pg_class t JOIN pg_namespace s ON s.oid = relnamespace
    WHERE nspname = ANY(%(schemas)s) AND relkind IN ('r', 'p', 'v', 'm')"""
_USER = "(SELECT oid FROM pg_roles WHERE rolname = %(name)s)"

TABLES = f"SELECT nspname, relname FROM ({_TABLES}) t"

ADMINISTRATORS = """
    SELECT rolname FROM pg_roles WHERE rolcanlogin
    AND (rolsuper OR oid = (SELECT datdba FROM pg_database WHERE datname = current_database()))"""

# An account counts with every role that it inherits from or may become. A table's owner who may not enter
# its schema can do nothing with it.
HELD = f"""
    WITH acting AS MATERIALIZED (
        SELECT u.rolname AS name, r.oid AS role FROM pg_roles u JOIN pg_roles r
        ON u.oid = r.oid OR NOT u.rolsuper AND NOT pg_has_role(u.oid, r.oid, 'USAGE')
            AND pg_has_role(u.oid, r.oid, %(become)s)
        WHERE u.rolcanlogin),
    pairs AS MATERIALIZED (
        SELECT * FROM acting, ({_TABLES}) t
        WHERE relowner <> role OR has_schema_privilege(role, relnamespace, 'USAGE'))
    SELECT name, verb, nspname, relname FROM pairs, unnest('{{SELECT,INSERT,UPDATE,DELETE}}'::text[]) verb
    WHERE has_table_privilege(role, oid, verb)
    UNION SELECT name, 'ALTER', nspname, relname FROM pairs
    WHERE pg_has_role(role, relowner, 'USAGE') OR has_table_privilege(role, oid, 'TRUNCATE, TRIGGER')
    UNION SELECT name, verb || ' (' || attname || ')', nspname, relname
    FROM pairs JOIN pg_attribute ON attrelid = oid AND attacl IS NOT NULL AND NOT attisdropped,
        unnest('{{SELECT,INSERT,UPDATE}}'::text[]) verb
    WHERE has_column_privilege(role, oid, attnum, verb) AND NOT has_table_privilege(role, oid, verb)
    UNION SELECT name, 'ALTER', nspname, '' FROM acting, pg_namespace
    WHERE nspname = ANY(%(schemas)s) AND has_schema_privilege(role, oid, 'CREATE')"""

# Each of a lab's groups has a right to its database, which outlasts the lab's schemas.
_IS_OF_THIS_DATABASE = """
    roleid IN (SELECT grantee FROM pg_database, aclexplode(datacl) WHERE datname = current_database())"""

MEMBERS = f"""
    SELECT rolname FROM pg_auth_members JOIN pg_roles r ON r.oid = member
    WHERE rolcanlogin AND pg_get_userbyid(roleid) ~ %s AND {_IS_OF_THIS_DATABASE}"""

MEMBERSHIPS = f"""
    SELECT pg_get_userbyid(roleid), pg_get_userbyid(grantor), admin_option, {_IS_OF_THIS_DATABASE}
    FROM pg_auth_members WHERE pg_get_userbyid(member) = %s"""

OWNED = f"""
    SELECT 'SCHEMA', nspname, '' FROM pg_namespace WHERE nspname = ANY(%(schemas)s) AND nspowner = {_USER}
    UNION ALL SELECT 'TABLE', nspname, relname FROM ({_TABLES}) t WHERE relowner = {_USER}"""

GRANTED = f"""
    SELECT 'TABLE', pg_get_userbyid(grantor), nspname, relname FROM ({_TABLES}) t, aclexplode(relacl)
    WHERE grantee = {_USER} AND grantee <> relowner
    UNION SELECT 'TABLE', pg_get_userbyid(grantor), nspname, relname
    FROM ({_TABLES}) t JOIN pg_attribute ON attrelid = t.oid, aclexplode(attacl) WHERE grantee = {_USER}
    UNION SELECT 'SCHEMA', pg_get_userbyid(grantor), nspname, '' FROM pg_namespace, aclexplode(nspacl)
    WHERE nspname = ANY(%(schemas)s) AND grantee = {_USER} ORDER BY 1 DESC"""

# Rights to tables that have yet to be made.
PROMISED = f"""
    SELECT DISTINCT pg_get_userbyid(defaclrole), nspname
    FROM pg_default_acl JOIN pg_namespace s ON s.oid = defaclnamespace, aclexplode(defaclacl)
    WHERE nspname = ANY(%(schemas)s) AND grantee = {_USER}"""
